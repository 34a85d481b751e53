# Reading mixed and generalised least-squares fits, from lme4 and nlme.
#
# The core takes each term of random effects as its `groups` and its `columns` A. Within each group,
# the term adds A A' to the covariance I of the errors times the roots of their weights, up to a
# constant. The core finds out which terms are nested, and which are crossed.

read_lmer <- function(model) {
  check_lme4_converged(model)
  frame <- stats::model.frame(model)
  design <- lme4::getME(model, "X")
  terms <- fixed_terms(model, frame)
  fit <- linear_parts(terms, frame, stats::model.weights(frame), attr(design, "contrasts"))
  with_lme4_effects(fit, model)
}

# Adds the offset, the estimates and the random effects of a fit from lme4.
with_lme4_effects <- function(fit, model, inverse_link = identity) {
  offset <- lme4::getME(model, "offset")
  fit$parts$offset <- array(offset[fit$keep])
  groups <- lme4::getME(model, "flist")
  columns <- columns_by_term(
    Matrix::t(lme4::getME(model, "Lambdat") %*% lme4::getME(model, "Zt")),
    lme4::getME(model, "cnms"), groups
  )
  fit$parts$random <- random_parts(columns, groups[attr(groups, "assign")], fit)
  fit$parts$params <- estimates_of(lme4::fixef(model))
  fit$fitted <- inverse_link(drop(lme4::getME(model, "X") %*% lme4::fixef(model)) + offset)
  c(fit, list(formula = stats::formula(model), dropped = attr(fit$frame, "na.action")))
}

# Folds a sparse matrix `z`, in which each level of each term has its own columns, into one dense
# matrix for each term. `effects` has the names of each term's effects.
columns_by_term <- function(z, effects, groups) {
  entries <- Matrix::summary(z)
  widths <- lengths(effects)
  starts <- cumsum(c(0, widths * vapply(groups, nlevels, 1)[attr(groups, "assign")]))
  lapply(seq_along(widths), function(k) {
    own <- entries[entries$j > starts[k] & entries$j <= starts[k + 1] & entries$x != 0, ]
    columns <- matrix(0, nrow(z), widths[k])
    columns[cbind(own$i, (own$j - starts[k] - 1) %% widths[k] + 1)] <- own$x
    columns
  })
}

# Describes the terms for the core, from a list of their `columns` and a named list of `groups`.
random_parts <- function(columns, groups, fit) {
  roots <- sqrt((fit[["weights"]] %or% 1) * (fit[["trials"]] %or% 1))
  lapply(seq_along(columns), function(k) {
    list(
      groups = group_labels(names(groups)[k], groups[[k]][fit$keep]),
      columns = take_rows(unname(columns[[k]] * as.vector(roots)), fit$keep)
    )
  })
}

# The same for random intercepts, whose variances are these `ratios` to that of the errors.
random_intercepts <- function(ratios, groups, fit) {
  columns <- lapply(sqrt(ratios), matrix, nrow = fit$size)
  random_parts(columns, groups, fit[c("keep", "size")])
}

covariance_root <- function(covariance) {
  spectrum <- eigen(as.matrix(covariance), symmetric = TRUE)
  spectrum$vectors %*% diag(sqrt(pmax(spectrum$values, 0)), length(spectrum$values))
}

# lme4 warns of gradients that are too small to matter. So a fit that it doubts is refused only if a
# Newton step in the variance parameters would lower the deviance by one. The core checks the rest.
check_lme4_converged <- function(model) {
  status <- model@optinfo$conv
  has_stopped <- any(status$opt != 0)
  if (!has_stopped && !any(status$lme4$code != 0)) return(invisible())
  theta <- lme4::getME(model, "theta")
  free <- which(theta > lme4::getME(model, "lower") + 1e-4)
  gradient <- model@optinfo$derivs$gradient[free]
  spectrum <- or_null(eigen(model@optinfo$derivs$Hessian[free, free], symmetric = TRUE))
  if (!is.null(spectrum)) {
    has_stopped <- sum((gradient %*% spectrum$vectors)^2 / pmax(abs(spectrum$values), 1)) / 2 > 1
  }
  if (!isFALSE(has_stopped)) refuse_unconverged(model)
}

refuse_unconverged <- function(model) {
  abort(
    "This ", class(model)[1], " fit did not converge. Fit it again with rescaled covariates, ",
    "more iterations or fewer random effects."
  )
}

# Returns the terms of the fixed part. For lme4, a dot stands for the columns of its model frame.
fixed_terms <- function(model, frame) {
  terms <- stats::terms(stats::formula(model, fixed.only = TRUE), data = frame)
  calls <- as.list(attr(attr(frame, "terms"), "predvars"))[-1]
  places <- match(vapply(as.list(attr(terms, "variables"))[-1], label_of, ""), names(frame))
  if (all(places %in% seq_along(calls))) {
    attr(terms, "predvars") <- as.call(c(quote(list), calls[places]))
  }
  terms
}

read_lme <- function(model) {
  fit <- read_nlme(model, nlme::fixef(model), model$fitted[, "fixed"], attr(model$residuals, "std"))
  fit <- with_lme_effects(fit, model)
  top <- model$groups[[1]]
  correlation <- model$modelStruct$corStruct
  # Any other correlation lies within the clusters, and clusters allow for any correlation.
  if (is_serial(correlation) && length(unique(top)) == length(attr(correlation, "Dim")$len)) {
    fit$parts$time <- serial_times(correlation, fit$rows, top)
  }
  fit
}

# Adds the random effects of an lme fit, in units of its errors times `scale`.
with_lme_effects <- function(fit, model, scale = 1) {
  structure <- model$modelStruct$reStruct
  z <- from_data(stats::model.matrix(structure, fit$rows, model$contrasts))
  level <- rep(names(structure), attr(z, "ncols"))
  check_random_columns(z, level, model)
  columns <- lapply(names(model$groups), function(name) {
    z[, level == name, drop = FALSE] %*% covariance_root(structure[[name]]) * scale
  })
  paths <- Reduce(function(a, b) paste0(a, "/", b), names(model$groups), accumulate = TRUE)
  fit$parts$random <- random_parts(columns, stats::setNames(model$groups, paths), fit)
  # Only clusters allow for a correlation of the errors, so then there must be enough of them.
  if (!is.null(model$modelStruct$corStruct)) {
    fit$parts$cluster <- list(group_labels(names(model$groups)[1], model$groups[[1]][fit$keep]))
    fit$parts$variance_refusal <- "it needs independent errors, and the fit has a `correlation`"
  }
  fit
}

# Checks that the columns `z` of the random effects, which were built again, are those of the fit.
check_random_columns <- function(z, level, model) {
  fitted <- model$fitted[, "fixed"]
  for (name in unique(level)) {
    effects <- model$coefficients$random[[name]][as.character(model$groups[[name]]), , drop = FALSE]
    check_unchanged(ncol(effects) == sum(level == name) && nrow(effects) == nrow(z))
    fitted <- fitted + rowSums(z[, level == name, drop = FALSE] * effects)
  }
  check_unchanged(same_values(fitted, model$fitted[, ncol(model$fitted)]))
}

read_gls <- function(model) {
  fit <- read_nlme(model, stats::coef(model), model$fitted, attr(model$residuals, "std"))
  with_correlation(fit, model)
}

# Adds the clusters or the times of a gls or gnls fit.
with_correlation <- function(fit, model) {
  correlation <- model$modelStruct$corStruct
  if (is.null(correlation)) return(fit)
  by <- nlme::getGroupsFormula(correlation)
  groups <- if (!is.null(by)) model$groups
  if (!is.null(by)) fit$parts$cluster <- list(group_labels(deparse1(by[[2]]), groups))
  if (is_serial(correlation)) {
    fit$parts$time <- serial_times(correlation, fit$rows, groups)
  } else if (is.null(by)) {
    unsupported(
      "Cannot test a ", class(model)[1], " fit with ", class(correlation)[1], " across all its ",
      "rows: it has no independent groups. Test a least-squares fit, with regions in `cluster`."
    )
  } else if (inherits(correlation, "corCompSymm")) {
    rho <- max(stats::coef(correlation, unconstrained = FALSE), 0)
    named <- stats::setNames(list(groups), deparse1(by[[2]]))
    fit$parts$random <- random_intercepts(rho / (1 - rho), named, fit)
    fit$parts$cluster <- NULL
  }
  fit
}

is_serial <- function(correlation) inherits(correlation, c("corAR1", "corARMA", "corCAR1"))

serial_times <- function(correlation, rows, groups) {
  covariate <- nlme::getCovariateFormula(stats::formula(correlation))[[2]]
  if (!length(all.vars(covariate))) {
    places <- stats::ave(seq_len(nrow(rows)), groups %or% numeric(nrow(rows)), FUN = seq_along)
    return(list(time_labels("the rows", places)))
  }
  # The fit stores the times as numbers, group by group. The data can only say that they are dates.
  times <- attr(correlation, "covariate")
  if (is.list(times)) {
    groups <- factor(groups)
    if (all(levels(groups) %in% names(times))) times <- times[levels(groups)]
    times <- unsplit(times, groups)
  }
  current <- evaluate_again(covariate, rows, baseenv())
  list(time_labels(deparse1(covariate), if (same_values(times, current)) current else times))
}

# Reads what lme and gls fits have in common. Neither keeps its model frame, so it is built again
# and checked against the fit.
read_nlme <- function(model, coefficients, fitted, deviations) {
  terms <- model$terms
  rows <- nlme_rows(model, environment(terms), names(fitted) %or% seq_along(fitted))
  frame <- from_data(
    stats::model.frame(terms, rows, na.action = stats::na.fail, drop.unused.levels = TRUE)
  )
  weights <- if (!is.null(model$modelStruct$varStruct)) as.vector((model$sigma / deviations)^2)
  fit <- linear_parts(terms, frame, weights, contrasts_in(frame, model))
  check_unchanged(all(names(coefficients) %in% colnames(fit$inputs)))
  # The first column holds the residuals of the fixed part.
  residuals <- as.vector(as.matrix(model$residuals)[, 1])
  mean <- drop(fit$inputs[, names(coefficients), drop = FALSE] %*% coefficients)
  check_unchanged(same_values(mean, fitted) && same_values(fit$response, mean + residuals))
  fit$parts$params <- estimates_of(coefficients)
  fit$fitted <- as.vector(fitted)
  if (!is.null(model$modelStruct$corStruct)) fit$parts$other_estimator <- TRUE
  c(fit, list(formula = stats::formula(terms), dropped = model$na.action, rows = rows))
}

# Returns the rows of the data that have the `labels`. Variables from outside the data are added.
nlme_rows <- function(model, scope, labels) {
  data <- model[["data"]] %or% data_in_call(model, scope)
  own <- from_data(as.data.frame(if (is.environment(data)) as.list(data) else data))
  formulas <- c(list(model$terms), or_null(stats::formula(model$modelStruct)))
  outside <- setdiff(unlist(lapply(unlist(formulas), all.vars)), names(own))
  outside <- Filter(is.atomic, lapply(stats::setNames(nm = outside), get0, scope))
  if (!length(own)) own <- from_data(stats::model.frame(model$terms, na.action = stats::na.pass)[0])
  for (name in names(outside)[vapply(outside, NROW, 1) == nrow(own)]) own[[name]] <- outside[[name]]
  own[rows_named(labels, rownames(own)), , drop = FALSE]
}

estimates_of <- function(coefficients) {
  list(values = array(as.double(coefficients)), names = array(names(coefficients)))
}
