# Reading the fits of forecast::tslm(). Their rows are a series, so the errors may be correlated.

read_tslm <- function(model) {
  frame <- series_frame(model)
  weights <- if (!is.null(model$weights)) as.double(model$weights)
  fit <- linear_parts(stats::terms(model), frame, weights, model$contrasts)
  # tslm() pads its residuals with the dropped rows, and undoes `lambda` in its fitted values.
  periods <- setdiff(seq_along(model$residuals), model$na.action)
  model$fitted.values <- as.double(fit$response) - as.double(model$residuals)[periods]
  fit <- as_fitted(fit, model)
  fit$parts$time <- list(time_labels("the series", periods[fit$keep]))
  data <- plain_series(Filter(function(x) NCOL(x) == 1, as.list(model[["data"]])))
  others <- setdiff(names(data), names(fit$frame))
  fit$frame[others] <- data[periods, others, drop = FALSE]
  if (!is.null(model$lambda)) {
    # A suggestion extends the formula as it was written, since update() keeps `lambda`.
    fit$parts$written <- deparse1(fit$formula)
    fit$formula[[2]] <- bquote(forecast::BoxCox(.(fit$formula[[2]]), .(as.double(model$lambda))))
  }
  fit$labels <- NULL
  c(fit, list(call = list()))
}
