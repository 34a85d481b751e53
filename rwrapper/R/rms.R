# Reading the fits of rms::ols(), Glm(), lrm() and orm(). They need not keep their data, so each
# variable is evaluated again. The core checks the model against the fitted values.

read_rms <- function(model) {
  check_rms(model)
  formula <- model$sformula
  scope <- environment(model$terms)
  data <- data_in_call(model, scope)
  environment(formula) <- list2env(rms_functions(formula), parent = scope)
  frame <- rms_frame(model, formula, data)
  if (inherits(model, "orm") || (inherits(model, "lrm") && model$non.slopes > 1)) {
    return(read_rms_ordinal(model, frame, formula))
  }
  terms <- attr(frame, "terms")
  fit <- glm_parts(terms, frame, NULL)
  fit$fitted <- model[["fitted.values"]]
  if (inherits(model, "ols")) {
    check_unchanged(same_values(fit$response, fit$fitted + model$residuals))
  } else if (inherits(model, "lrm")) {
    fit$outcome <- as.double(as.integer(factor(frame[[1]])) > 1)
    fit$parts$family <- family_parts(stats::binomial(), NULL)
    fit$fitted <- lrm_probabilities(model, fit)
  } else if (!inherits(model, "Rq")) {
    fit$parts$family <- family_parts(model$family, NULL)
  }
  if (!is.null(model[["orig.var"]])) fit$parts$robust <- TRUE
  fit$parts$refusal <- lost_clusters(model, fit$size)
  c(fit, list(formula = formula, dropped = attr(frame, "na.action")))
}

# Returns a refusal if robcov() has clustered the `size` rows of a fit, and otherwise NULL.
lost_clusters <- function(model, size) {
  if (!isTRUE(model$clusterInfo$n < size)) return(NULL)
  paste0(
    "This fit does not keep the clusters of its standard errors (", model$clusterInfo$name,
    "). Give them in `cluster`."
  )
}

# Some versions of lrm() leave the offset out of the linear predictor. The estimates are those that
# make the residuals sum to zero, which tells whether this one did.
lrm_probabilities <- function(model, fit) {
  index <- as.double(model$linear.predictors)
  options <- lapply(list(index, index + (stats::model.offset(fit$frame) %or% 0)), stats::plogis)
  imbalance <- vapply(options, function(p) abs(sum((fit$weights %or% 1) * (fit$outcome - p))), 1)
  options[[which.min(imbalance)]]
}

check_rms <- function(model) {
  if (isTRUE(model[["fail"]]) || isFALSE(model[["converged"]])) {
    abort("This rms fit did not converge, often a sign of separation. Try fewer terms.")
  }
  if (any(model[["penalty.matrix"]] != 0)) {
    unsupported("Cannot test a penalised rms fit. Fit it without `penalty`.")
  }
}

# Returns the functions of rms that a formula calls, such as rcs(), in case rms is not attached.
rms_functions <- function(formula) {
  transformations <- c(
    "asis", "pol", "lsp", "rcs", "catg", "scored", "matrx", "gTrans", "%ia%", "strat"
  )
  called <- setdiff(intersect(all.names(formula), transformations), all.vars(formula))
  lapply(stats::setNames(nm = called), function(name) getExportedValue("rms", name))
}

# Gives each rcs() the knots of the fit, which rms may have chosen after taking a `subset`.
with_stored_knots <- function(frame, model) {
  for (k in which(vapply(frame, function(x) identical(attr(x, "assume"), "rcspline"), TRUE))) {
    knots <- model$Design$parms[[attr(frame[[k]], "name")]]
    if (length(knots) == ncol(frame[[k]]) + 1 && !same_values(knots, attr(frame[[k]], "parms"))) {
      x <- as.double(unclass(frame[[k]])[, 1])
      frame[[k]] <- `attributes<-`(as.double(rms::rcs(x, knots)), attributes(frame[[k]]))
    }
  }
  frame
}

# Returns the model frame, with the weights and the offset that the fit has stored.
rms_frame <- function(model, formula, data) {
  chosen <- evaluate_again(model$call$subset, data, environment(formula))
  if (!is.null(chosen)) { # rms takes the subset before it places the knots of a spline.
    if (!is.data.frame(data)) data <- from_data(stats::get_all_vars(formula, data))
    data <- data[chosen, , drop = FALSE]
  }
  whole <- with_stored_knots(from_data(frame_with(formula, data, list(), stats::na.pass)), model)
  dropped <- if (is.list(model$na.action)) model$na.action$omit else model$na.action
  frame <- without_unused_levels(whole[setdiff(seq_len(nrow(whole)), dropped), , drop = FALSE])
  check_unchanged(nrow(frame) == length(model$linear.predictors) && !anyNA(frame))
  frame[["(weights)"]] <- if (inherits(model, "Glm")) {
    model[["model"]][["(weights)"]] %or% if (NCOL(frame[[1]]) == 1) model$prior.weights
  } else {
    model[["weights"]]
  }
  if (all(frame[["(weights)"]] == 1)) frame[["(weights)"]] <- NULL
  if (is.null(stats::model.offset(frame))) frame[["(offset)"]] <- model[["offset"]]
  structure(frame, na.action = dropped)
}
