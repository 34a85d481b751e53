# Reading mixed and generalised least-squares fits, from lme4 and nlme.
#
# The core takes random effects as a matrix A. Within each top-level group, the errors times the
# roots of their weights have the covariance I + A A', up to a constant.

read_lmer <- function(model) {
  frame <- stats::model.frame(model)
  terms <- stats::terms(model, fixed.only = TRUE)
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
  z <- stats::model.matrix(structure, fit$rows, model$contrasts)
  level <- rep(names(structure), attr(z, "ncols"))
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

# Gives each inner group its own copy of `columns`, which is zero in the rows of the other groups.
# The top-level groups are independent, so they can reuse the same copies.
side_by_side <- function(columns, inner, top) {
  place <- stats::ave(as_codes(inner), top, FUN = as_codes)
  do.call(cbind, lapply(seq_len(max(place)), function(k) columns * (place == k)))
}

read_gls <- function(model) {
  fit <- read_nlme(model, stats::coef(model), model$fitted, attr(model$residuals, "std"))
  correlation <- model$modelStruct$corStruct
  if (is.null(correlation)) return(fit)
  by <- nlme::getGroupsFormula(correlation)
  groups <- if (!is.null(by)) combined(lapply(split_call(by[[2]], "/"), eval, fit$rows))
  if (!is.null(by)) fit$parts$cluster <- list(group_labels(deparse1(by[[2]]), groups))
  if (is_serial(correlation)) {
    fit$parts$time <- serial_times(correlation, fit$rows, groups)
  } else if (is.null(by)) {
    unsupported(
      "Cannot test a gls fit with ", class(correlation)[1], " across all its rows: it has no ",
      "independent groups. Test a least-squares fit, with regions in `cluster`."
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
  list(time_labels(deparse1(covariate), eval(covariate, rows)))
}

# Reads what lme and gls fits have in common. Neither keeps its model frame, so it is built again
# and checked against the fit.
read_nlme <- function(model, coefficients, fitted, deviations) {
  terms <- model$terms
  frame <- in_words(
    {
      data <- as.data.frame(model$data %or% eval(model$call$data, environment(terms)))
      if (!length(data)) data <- stats::get_all_vars(stats::formula(terms))
      rows <- data[match(names(fitted) %or% seq_along(fitted), rownames(data)), , drop = FALSE]
      stats::model.frame(terms, rows, na.action = stats::na.fail, drop.unused.levels = TRUE)
    },
    "Cannot find the data of this fit, or they have changed; fit it again"
  )
  weights <- if (!is.null(model$modelStruct$varStruct)) as.vector((model$sigma / deviations)^2)
  contrasts <- model$contrasts[intersect(names(model$contrasts), names(frame))]
  fit <- linear_parts(terms, frame, weights, contrasts)
  # The first column holds the residuals of the fixed part.
  residuals <- as.vector(as.matrix(model$residuals)[, 1])
  mean <- drop(fit$inputs[, names(coefficients), drop = FALSE] %*% coefficients)
  check_unchanged(same_values(mean, fitted) && same_values(fit$response, mean + residuals))
  fit$parts$params <- estimates_of(coefficients)
  fit$fitted <- as.vector(fitted)
  if (!is.null(model$modelStruct$corStruct)) fit$parts$other_estimator <- TRUE
  c(fit, list(formula = stats::formula(terms), dropped = model$na.action, rows = rows))
}

estimates_of <- function(coefficients) {
  list(values = array(as.double(coefficients)), names = array(names(coefficients)))
}
