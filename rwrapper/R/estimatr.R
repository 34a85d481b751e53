# Reading the fits of estimatr::lm_robust(), iv_robust() and lm_lin(). They keep no data, so each
# variable is evaluated again. The core checks the model against the fitted values, and the clusters
# are checked here, against the standard errors.

read_lm_robust <- function(model) {
  if (length(model$outcome) > 1) abort("The response must be one numeric column.")
  scope <- environment(model$terms)
  data <- data_in_call(model, scope)
  effects <- if (model$fes) estimatr_effects(model$call$fixed_effects)
  whole <- from_data(frame_with(
    stats::formula(model$terms), data, effect_values(effects, data, scope), stats::na.pass
  ))
  rows <- rows_named(names(model$fitted.values), rownames(whole))
  frame <- without_unused_levels(whole[rows, , drop = FALSE])
  check_unchanged(!anyNA(frame))
  is_lin <- !is.null(model[["scaled_center"]])
  if (is_lin) frame <- with_lin_terms(frame)
  terms <- attr(frame, "terms")
  fit <- linear_parts(terms, frame, unname(model$weights), contrasts_in(frame, model))
  fit <- without_offset(fit, "estimatr")
  fit$parts$absorb <- labels_in(frame, names(effects), fit$keep)
  fit$parts$robust <- !identical(model$se_type, "classical")
  fit$fitted <- as.vector(model$fitted.values)
  if (is_lin) fit$parts$params <- lin_estimates(model, colnames(fit$inputs))
  fit$formula <- stats::formula(terms)
  if (inherits(model, "iv_robust")) fit <- with_two_parts(fit, model$formula)
  if (model$clustered) {
    clusters <- evaluate_again(model$call$clusters, data, scope)
    clusters <- if (NROW(clusters) == nrow(whole)) clusters[rows]
    fit$parts <- c(fit$parts, cluster_parts(model, fit, clusters))
  }
  chosen <- evaluate_again(model$call$subset, data, scope)
  c(fit, list(dropped = dropped_rows(rows, chosen, whole)))
}

# estimatr absorbs each variable of `fixed_effects` on its own, so h:f means h + f.
estimatr_effects <- function(code) {
  if (function_name(code) == "~") code <- code[[2]]
  terms <- stats::terms(eval(call("~", code)), allowDotAsName = TRUE)
  variables <- as.list(attr(terms, "variables"))[-1]
  stats::setNames(lapply(variables, list), vapply(variables, deparse1, ""))
}

without_unused_levels <- function(frame) {
  for (k in which(vapply(frame, function(x) is.factor(x) && !all(levels(x) %in% x), TRUE))) {
    frame[[k]] <- droplevels(frame[[k]])
  }
  frame
}

# Returns the positions of the rows that missing values dropped, among those that `subset` chose. If
# the subset or the order of the data is no longer that of the fit, none are known.
dropped_rows <- function(rows, chosen, whole) {
  all_rows <- stats::setNames(seq_len(nrow(whole)), rownames(whole))
  chosen <- unname(if (is.null(chosen)) all_rows else or_null(all_rows[chosen]))
  if (identical(chosen[chosen %in% rows], rows)) which(!chosen %in% rows)
}

# lm_lin() crosses the treatment with every covariate, and takes its values as levels.
with_lin_terms <- function(frame) {
  terms <- attr(frame, "terms")
  labels <- lapply(attr(terms, "term.labels"), str2lang)
  name <- label_of(labels[[1]])
  if (is.numeric(frame[[name]]) && !all(frame[[name]] %in% 0:1)) {
    labels[[1]] <- call("factor", labels[[1]])
    frame[[name]] <- factor(frame[[name]])
    names(frame)[names(frame) == name] <- label_of(labels[[1]])
  }
  formula <- stats::formula(terms)
  covariates <- Reduce(function(a, b) call("+", a, b), labels[-1])
  formula[[3]] <- call("*", labels[[1]], call("(", covariates))
  structure(frame, terms = stats::terms(formula))
}

# lm_lin() centres the covariates, so its estimates differ from ours, though its columns are in the
# same order.
lin_estimates <- function(model, names) {
  estimates <- model$coefficients
  if (attr(model$terms, "intercept") && length(estimates) == length(names) && !anyNA(estimates)) {
    estimates_of(stats::setNames(estimates, names))
  }
}

# Returns the clusters for the core if they are those of the fit, and otherwise a refusal, which the
# option `cluster` lifts.
cluster_parts <- function(model, fit, clusters) {
  code <- model$call$clusters
  name <- if (is.language(code)) sub("^.*[$]", "", deparse1(code)) else "`clusters`"
  if (is.atomic(clusters) && length(clusters) && gives_standard_errors(clusters, model, fit)) {
    return(list(cluster = list(group_labels(name, clusters[fit$keep]))))
  }
  list(refusal = paste0(
    "This fit does not keep its clusters, and ",
    if (identical(model$se_type, "none")) "has no standard errors to check them by. " else
      paste0(name, " is gone or no longer gives its standard errors. "),
    "Give them in `cluster`."
  ))
}

gives_standard_errors <- function(clusters, model, fit) {
  if (identical(model$se_type, "none") || anyNA(clusters)) return(FALSE)
  if (length(unique(clusters)) != model$nclusters) return(FALSE)
  design <- stats::model.matrix(fit$terms, fit$frame, contrasts_in(fit$frame, model))
  effects <- lapply(fit$parts$absorb, function(labels) sprintf("(%s)", labels$name))
  columns <- list(y = as.double(fit$response), x = design, clusters = as_codes(clusters))
  stand_ins <- sprintf("effect%d", seq_along(effects))
  columns[stand_ins] <- fit$frame[unlist(effects)]
  if (model$fes) columns$x <- design[, attr(design, "assign") > 0, drop = FALSE]
  formula <- if (model$fes) y ~ x else y ~ 0 + x
  fitter <- estimatr::lm_robust
  if (!is.null(roles <- fit$parts$instruments)) {
    without <- function(names) columns$x[, !colnames(columns$x) %in% names, drop = FALSE]
    columns[c("x", "z")] <- lapply(roles[c("excluded", "endogenous")], without)
    formula <- if (model$fes) y ~ x | z else y ~ 0 + x | 0 + z
    fitter <- estimatr::iv_robust
  }
  arguments <- list(
    formula, data = columns, clusters = quote(clusters), se_type = model$se_type, ci = FALSE
  )
  arguments$weights <- fit[["weights"]]
  if (model$fes) arguments$fixed_effects <- stats::reformulate(stand_ins)
  again <- or_null(keeping_generator(do.call(fitter, arguments)))
  # lm_lin()'s centring changes the standard errors of all but the slopes, which come last.
  compared <- seq_along(model$std.error)
  if (!is.null(model[["scaled_center"]])) compared <- length(compared)
  theirs <- unname(model$std.error[compared])
  ours <- unname(utils::tail(again$std.error, length(compared)))
  isTRUE(all.equal(theirs, ours, tolerance = 1e-6))
}
