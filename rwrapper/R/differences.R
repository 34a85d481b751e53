# Reading a plm fit in first differences. The core takes the rows in levels, and differences them.

with_differences <- function(fit, model, index) {
  series <- as.integer(index[[1]])
  periods <- differenced_periods(series, index[[2]], length(model$residuals))
  later <- which(diff(series) == 0 & diff(periods) == 1) + 1
  if (length(later) != length(model$residuals)) {
    unsupported("Cannot tell which rows this plm fit has differenced. Test the \"within\" fit.")
  }
  estimates <- stats::coef(model)
  has_intercept <- "(Intercept)" %in% names(estimates)
  if (!has_intercept) {
    # plm drops a column whose differences are all equal, even if no intercept stands in for it.
    changes <- fit$inputs[later, , drop = FALSE] - fit$inputs[later - 1, , drop = FALSE]
    is_dropped <- !colnames(changes) %in% names(estimates) & colSums(changes != 0) > 0
    fit$parts$columns$values[, is_dropped] <- 0
  }
  fit$parts$differences <- list(
    series = list(group_labels(names(index)[1], series)), periods = array(periods),
    intercept = has_intercept
  )
  fit$parts$params <- estimates_of(estimates)
  fit$fitted <- as.double(fit$response)
  fit$fitted[later] <- fit$fitted[later] - as.double(model$residuals)
  dropped <- attr(model$model, "na.action")
  c(fit, list(formula = stats::formula(model), dropped = dropped, index = index))
}

# Numbers the periods so that those which plm has differenced are one apart. Some versions of plm
# difference across a gap, and the `count` of the differences shows whether this one did.
differenced_periods <- function(series, times, count) {
  if (count == sum(diff(series) == 0)) return(seq_along(series))
  numbers <- suppressWarnings(as.double(as.character(times)))
  if (anyNA(numbers)) as.integer(times) else numbers
}
