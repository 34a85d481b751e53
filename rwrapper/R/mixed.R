# Reading mixed and generalised least-squares fits, from lme4 and nlme.
#
# The core takes random effects as a matrix A. Within each top-level group, the errors times the
# roots of their weights have the covariance I + A A', up to a constant.

read_lmer <- function(model) {
  frame <- stats::model.frame(model)
  terms <- fixed_terms(model, frame)
  design <- lme4::getME(model, "X")
  weights <- stats::model.weights(frame)
  fit <- linear_parts(terms, frame, weights, attr(design, "contrasts"))
  fit$parts$offset <- array(lme4::getME(model, "offset")[fit$keep])
  groups <- lme4::getME(model, "flist")
  top <- top_level(groups)
  entries <- Matrix::summary(lme4::getME(model, "Lambdat") %*% lme4::getME(model, "Zt"))
  entries <- entries[entries$x != 0, ]
  group <- as.integer(groups[[top]])[entries$j]
  places <- stats::ave(entries$i, group, FUN = function(i) match(i, unique(i)))
  random <- matrix(0, nrow(frame), max(places, 1))
  random[cbind(entries$j, places)] <- entries$x
  fit$parts <- c(fit$parts, list(
    cluster = list(group_labels(top, groups[[top]][fit$keep])),
    random = take_rows(random * sqrt(weights %or% 1), fit$keep),
    params = estimates_of(lme4::fixef(model))
  ))
  fit$fitted <- drop(design %*% lme4::fixef(model)) + lme4::getME(model, "offset")
  c(fit, list(formula = stats::formula(model), dropped = attr(frame, "na.action")))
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

# Returns the name of the grouping factor in which all the others are nested.
top_level <- function(groups) {
  top <- names(groups)[which.min(vapply(groups, nlevels, 1))]
  for (name in names(groups)) {
    if (length(unique(combined(groups[c(name, top)]))) > length(unique(groups[[name]]))) {
      unsupported(
        "Cannot test a fit with crossed random effects (", name, " and ", top, "): it has no ",
        "independent groups. Test a least-squares fit, with both factors in `cluster`."
      )
    }
  }
  top
}

read_lme <- function(model) {
  fit <- read_nlme(model, nlme::fixef(model), model$fitted[, "fixed"], attr(model$residuals, "std"))
  structure <- model$modelStruct$reStruct
  z <- from_data(stats::model.matrix(structure, fit$rows, model$contrasts))
  level <- rep(names(structure), attr(z, "ncols"))
  check_random_columns(z, level, model)
  top <- model$groups[[1]]
  pieces <- lapply(names(structure), function(name) {
    spectrum <- eigen(as.matrix(structure[[name]]), symmetric = TRUE)
    root <- spectrum$vectors %*% diag(sqrt(pmax(spectrum$values, 0)), length(spectrum$values))
    side_by_side(z[, level == name, drop = FALSE] %*% root, model$groups[[name]], top)
  })
  fit$parts$random <- unname(do.call(cbind, pieces) * sqrt(fit$weights %or% 1))
  fit$parts$cluster <- list(group_labels(names(model$groups)[1], top))
  correlation <- model$modelStruct$corStruct
  # Any other correlation lies within the clusters, and clusters allow for any correlation.
  if (is_serial(correlation) && length(unique(top)) == length(attr(correlation, "Dim")$len)) {
    fit$parts$time <- serial_times(correlation, fit$rows, top)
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

# Gives each inner group its own copy of `columns`, which is zero in the rows of the other groups.
# The top-level groups are independent, so they can reuse the same copies.
side_by_side <- function(columns, inner, top) {
  place <- stats::ave(as_codes(inner), top, FUN = as_codes)
  do.call(cbind, lapply(seq_len(max(place)), function(k) columns * (place == k)))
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
    fit$parts$random <- matrix(sqrt(rho / (1 - rho)), length(groups))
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
