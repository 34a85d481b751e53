# Reading least-squares fits with fixed effects or clusters: a formula with a bar, and plm.

# Reads a formula that only the core fits: `y ~ x | firm + year`, or one with a family or weights.
read_formula <- function(formula, data, family, weights) {
  parts <- split_call(formula[[3]], "|")
  mean <- formula
  mean[[3]] <- parts[[1]]
  effects <- if (length(parts) > 1) label_terms(parts[[2]], "the fixed effects")
  absorbed <- setdiff(all.vars(formula), all.vars(mean))
  absorbed <- c(absorbed, setdiff(weight_names(weights), all.vars(mean)))
  terms <- stats::terms(mean, data = data[setdiff(names(data), absorbed)])
  checked_frame(terms, data)
  extras <- list(weights = weight_values(weights, data))
  frame <- in_words(
    suppressWarnings(
      frame_with(terms, data, c(extras, effect_values(effects, data, environment(formula))))
    ),
    "Cannot evaluate the formula"
  )
  binomial <- isTRUE(family$name %in% c("binomial", "quasibinomial"))
  if (binomial) check_binomial(frame[[1]]) else check_response(frame)
  fit <- glm_parts(terms, frame, NULL)
  fit$parts$absorb <- labels_in(frame, names(effects), fit$keep)
  fit$parts$family <- family
  fit$parts$bare_formula <- TRUE
  c(fit, list(formula = formula, dropped = attr(frame, "na.action"), call = list(data = data)))
}

effect_values <- function(effects, data, scope) {
  lapply(effects, function(term) as_codes(combined(lapply(term, eval, data, scope))))
}

# Returns the model frame, with each of `extras` as a column "(name)". A row is dropped if one of
# them is missing in it, unless `na_action` keeps it.
frame_with <- function(terms, data, extras, na_action = stats::na.omit) {
  arguments <- list(terms, data, na.action = na_action, drop.unused.levels = TRUE)
  # model.frame() partially matches the names of its arguments, so the extras get placeholder names.
  extras <- Filter(Negate(is.null), extras)
  stand_ins <- stats::setNames(extras, sprintf("extra_%d", seq_along(extras)))
  frame <- do.call(stats::model.frame, c(arguments, stand_ins))
  names(frame)[ncol(frame) - length(extras) + seq_along(extras)] <- sprintf("(%s)", names(extras))
  frame
}

labels_in <- function(frame, names, keep) {
  lapply(names, function(name) group_labels(name, frame[[sprintf("(%s)", name)]][keep]))
}

read_plm <- function(model) {
  kind <- model$args$model
  effect <- model$args$effect
  check_plm(model, kind)
  index <- attr(model$model, "index")
  frame <- structure(
    lapply(model$model, without_index),
    class = "data.frame", row.names = seq_len(nrow(index)), terms = attr(model$model, "terms")
  )
  weights <- if (!is.null(model$weights)) as.double(model$weights)
  fit <- without_offset(linear_parts(attr(frame, "terms"), frame, weights, model$contrasts), "plm")
  fit$frame[setdiff(names(index), names(frame))] <- index[setdiff(names(index), names(frame))]
  # plm sorts the rows, but does not always sort their names with them.
  fit$labels <- NULL
  operators <- list(lag = stats::lag, lead = plm::lead)
  fit$lags <- list(operators = operators, evaluate = evaluate_in_panel)
  fit$parts$index_names <- array(names(index)[1:2])
  ways <- lapply(1:2, function(k) group_labels(names(index)[k], index[[k]][fit$keep]))
  own <- ways[switch(effect, individual = 1, time = 2, twoways = 1:2)]
  if (kind == "fd") return(with_differences(fit, model, index))
  if (kind == "within") fit$parts$absorb <- own
  if (kind == "random") {
    groups <- index[switch(effect, individual = 1, time = 2, twoways = 1:2, nested = c(1, 3))]
    fit <- with_plm_random(fit, model, groups)
  } else {
    fit$fitted <- fit$response - plm_residuals(model, NULL)
    periods <- time_labels(names(index)[2], as.ordered(index[[2]])[fit$keep])
    fit$parts$panel <- list(ways[[1]], periods)
  }
  if (kind == "random" || !is.null(weights)) {
    fit$parts$params <- estimates_of(stats::coef(model))
    # plm transforms the rows as if they had no weights, and only then weights them.
    if (!is.null(weights) && kind != "pooling") fit$parts$other_estimator <- TRUE
  }
  dropped <- attr(model$model, "na.action")
  fit <- c(fit, list(formula = stats::formula(model), dropped = dropped, index = index))
  with_two_parts(fit, stats::formula(model))
}

# Adds the random effects of `groups`, and the fitted values without them.
with_plm_random <- function(fit, model, groups) {
  has_instruments <- is_bar(stats::formula(model)[[3]])
  if (has_instruments) {
    # These estimators rest on the hypothesis of the pooled fit, which is tested with clusters.
    fit$parts$cluster <- unname(Map(group_labels, names(groups), lapply(groups, `[`, fit$keep)))
    fit$parts$other_estimator <- TRUE
  } else {
    variances <- unlist(model$ercomp$sigma2)
    fit$parts$random <- random_intercepts(variances[-1] / variances[[1]], groups, fit)
  }
  fit$fitted <- if (length(groups) == 2 || has_instruments) {
    design <- stats::model.matrix(fit$terms, fit$frame, model$contrasts)
    drop(design[, names(stats::coef(model)), drop = FALSE] %*% stats::coef(model))
  } else {
    fit$response - plm_residuals(model, groups[[1]])
  }
  fit
}

# Evaluates an expression on the variables of the whole panel, as plm does.
evaluate_in_panel <- function(expression, fit, scope) {
  data <- data_of(fit)
  if (!is.data.frame(data) || is.null(or_null(locate_rows(fit, data)))) return(NULL)
  if (!inherits(data, "pdata.frame")) data <- as_panel(data, fit, all.vars(expression), scope)
  used <- stats::setNames(nm = intersect(all.vars(expression), names(data)))
  value <- eval(expression, lapply(used, function(name) data[[name]]), scope)
  if (!length(used) || NROW(value) != nrow(data)) {
    abort(
      "plm can shift only the columns of its data, and ", deparse1(expression), " is not made of ",
      "them. Make it a column of the data, and name that."
    )
  }
  take_rows(without_index(value), match(panel_key(fit$index), panel_key(attr(data, "index"))))
}

# Indexes and sorts the data as plm did. Those of the `variables` that are in `scope` join them.
as_panel <- function(data, fit, variables, scope) {
  index <- names(fit$index)[1:2]
  if (!all(index %in% names(data))) {
    index <- evaluate_again(fit$call$index, NULL, environment(fit$formula))
  }
  for (name in setdiff(variables, names(data))) {
    value <- get0(name, scope)
    if (is.atomic(value) && NROW(value) == nrow(data)) data[[name]] <- value
  }
  suppressWarnings(plm::pdata.frame(as.data.frame(data), index))
}

# Returns the residuals of a plm fit on the scale of the response. plm stores them times the roots
# of the weights and, with random effects, less the share theta of their mean in each group.
plm_residuals <- function(model, groups) {
  weights <- as.double(model$weights %or% 1)
  residuals <- as.double(model$residuals) / sqrt(weights)
  if (model$args$model != "random") return(residuals)
  if (any(weights == 0)) {
    abort("Cannot check a random-effects plm fit with weights of zero. Fit it without those rows.")
  }
  variances <- model$ercomp$sigma2
  sizes <- stats::ave(residuals, groups, FUN = length)
  theta <- 1 - 1 / sqrt(1 + sizes * variances[[2]] / variances[[1]])
  residuals + theta / (1 - theta) * stats::ave(residuals, groups)
}

check_plm <- function(model, kind) {
  right <- stats::formula(model)[[3]]
  if (length(split_call(right, "|")) > 2) {
    unsupported(
      "Cannot test a Hausman-Taylor fit: its instruments are made from means within the units, ",
      "and are not variables of the data. Test the \"within\" fit."
    )
  }
  if (is_bar(right) && kind == "fd") {
    unsupported(
      "Cannot test a plm fit with instruments in first differences. Test the \"within\" fit, or ",
      "make the differences columns of the data and test their \"pooling\" fit."
    )
  }
  if (!kind %in% c("within", "pooling", "random", "fd")) {
    unsupported(
      "Cannot test a plm fit with model = \"", kind, "\". Use within, pooling, random or fd."
    )
  }
}

# Converts plm's pseries to a plain vector or matrix.
without_index <- function(x) {
  if (!inherits(x, "pseries")) return(x)
  attr(x, "index") <- NULL
  if (is.null(dim(x))) names(x) <- NULL
  oldClass(x) <- setdiff(oldClass(x), c("pseries", class(unclass(x)), "numeric"))
  x
}

is_bar <- function(expression) is.call(expression) && deparse1(expression[[1]]) %in% c("|", "||")
