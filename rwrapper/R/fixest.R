# Reading the fits of fixest::feols(), fepois() and feglm(). They keep no data, so each variable is
# evaluated again. The core checks the model against the fitted values.

# Each level's slope is a column of our design, so there cannot be as many as fixest allows.
max_varying_slopes <- 300

read_fixest <- function(model) {
  loadNamespace("fixest")
  check_fixest(model)
  data <- fixest_data(model)
  has_instruments <- has_fixest_instruments(model)
  formula <- if (has_instruments) with_fixest_sides(model, 2:3) else stats::formula(model)
  environment(formula) <- fixest_scope(model, data)
  mean <- formula
  mean[[3]] <- split_call(formula[[3]], "|")[[1]]
  rows <- fixest::obs(model)
  frame <- fixest_frame(mean, data, rows, model$obs_selection$subset)
  fit <- linear_parts(attr(frame, "terms"), frame, unname(model$weights), NULL)
  fit$response <- as.double(fit$response)
  # With instruments, fixest's fitted values are made from the first-stage fits.
  residuals <- if (has_instruments) model$iv_residuals else model$residuals
  fit$fitted <- as.double(model$fitted.values + residuals - model$residuals)
  check_unchanged(same_values(fit$response, fit$fitted + model$residuals))
  if (has_instruments) {
    sides <- lapply(2:3, with_fixest_sides, model = model)
    fit <- with_instruments(fit, sides[[1]], sides[[2]], stats::formula(model))
  }
  fit$parts$offset <- if (!is.null(model$offset)) array(rep_len(model$offset, fit$size)[fit$keep])
  if (model$method_type == "feglm") fit$parts$family <- family_parts(model$family, NULL)

  in_rows <- function(code) take_rows(from_data(eval(code, data, environment(formula))), rows)
  fit <- with_fixest_effects(with_factor_terms(fit, in_rows), model, in_rows)
  fit$inputs <- fit$parts$columns$values
  check_unchanged(!anyNA(fit$inputs))
  fit$parts <- c(fit$parts, fixest_dependence(model, data, rows, fit$keep))
  if (!is.null(model$panel.id)) {
    fit$lags <- list(
      operators = fixest_lags(model, data),
      evaluate = function(expression, fit, scope) take_rows(eval(expression, data, scope), rows)
    )
  }
  chosen <- fixest_sample(model, rows)
  call <- list(data = data, subset = if (length(chosen) < nrow(data)) chosen)
  c(fit, list(formula = formula, dropped = which(!chosen %in% rows), call = call))
}

check_fixest <- function(model) {
  if (!model$method_type %in% c("feols", "feglm") || isTRUE(model$is_fit)) {
    name <- if (isTRUE(model$is_fit)) sub("([.]fit)?$", ".fit", model$method) else model$method
    unsupported(
      "Cannot test a fixest fit from ", name, "(). Use feols(), fepois() or feglm(), with a ",
      "formula."
    )
  }
  if (isTRUE(model$lean)) {
    abort("A fixest fit with `lean = TRUE` has no fitted values to check by. Fit it without.")
  }
  if (isTRUE(model$NA_model) || isFALSE(model$convStatus)) {
    abort("This fixest fit failed to converge, often a sign of separation. Try fewer terms.")
  }
}

refuse_several_fits <- function() {
  unsupported(
    "Cannot test the multiple estimations of a fixest_multi object at once. Pass one of them, as ",
    "in fits[[1]]."
  )
}

# Returns the data of the fit. Any that the user gave have replaced the name in its call.
fixest_data <- function(model) {
  is_given <- is.list(model$call$data)
  data <- (if (!is_given) model[["data"]]) %or% data_in_call(model, model$call_env)
  data <- from_data(as.data.frame(data))
  check_unchanged(nrow(data) == model$nobs_origin)
  data
}

# Returns the operators l(), f() and d(). Those of fixest work only within an estimation.
fixest_lags <- function(model, data) {
  lagged <- function(x, k = 1, fill = NA) {
    ids <- lapply(model$panel.id, function(id) eval(str2lang(id), data, model$call_env))
    stopifnot(length(x) == nrow(data))
    fixest::lag_fml(
      x ~ unit + period, k, data.frame(x = x, unit = ids[[1]], period = ids[[2]]),
      time.step = model$panel.time.step, fill = fill,
      duplicate.method = model$panel.duplicate.method %or% "none"
    )
  }
  list(
    l = lagged,
    f = function(x, k = 1, fill = NA) lagged(x, -k, fill),
    d = function(x, k = 1, fill = NA) x - lagged(x, k, fill)
  )
}

# Returns an environment that has the functions of a fixest formula.
fixest_scope <- function(model, data) {
  own <- asNamespace("fixest")
  functions <- mget(intersect(c("i", "sunab", "sunab_att", "bin", "ref"), names(own)), own)
  if (!is.null(model$panel.id)) functions <- c(functions, fixest_lags(model, data))
  # A variable of the user's that has such a name must stay visible, unless the formula calls it.
  text <- deparse1(stats::formula(model))
  is_called <- vapply(paste0("\\b", names(functions), "\\("), grepl, TRUE, text)
  list2env(functions[is_called], parent = model$call_env)
}

# Returns the model frame in the `rows` of the fit. fixest takes a `subset` before it evaluates the
# terms, which moves the knots of a spline, but a lag needs the whole panel.
fixest_frame <- function(formula, data, rows, subset) {
  if (is.null(subset) || any(c("l", "f", "d") %in% names(environment(formula)))) {
    subset <- seq_len(nrow(data))
  }
  whole <- from_data(frame_with(formula, data[subset, , drop = FALSE], list(), stats::na.pass))
  frame <- without_unused_levels(whole[match(rows, subset), , drop = FALSE])
  check_unchanged(!anyNA(frame))
  frame
}

# Returns the rows that `subset` or `split` chose, before any were dropped from them.
fixest_sample <- function(model, rows) {
  chooses <- vapply(model$obs_selection, function(step) all(step > 0), TRUE)
  if (is.unsorted(!chooses)) return(rows)
  Reduce(`[`, model$obs_selection[chooses], seq_len(model$nobs_origin))
}

# Describes each i(g, x) as the term factor(g):x, so that the search looks in g and x, and not in
# each dummy. `in_rows` evaluates code in the rows of the fit.
with_factor_terms <- function(fit, in_rows) {
  columns <- fit$parts$columns
  is_idle <- logical(length(columns$terms))
  for (term in setdiff(columns$terms, "1")) {
    written <- split_call(str2lang(term), ":")
    is_coded <- vapply(written, function_name, "") %in% c("i", "sunab", "sunab_att")
    if (!any(is_coded)) next
    parts <- c(do.call(c, lapply(written[is_coded], coded_variables)), written[!is_coded])
    labels <- vapply(parts, label_of, "")
    for (k in which(!labels %in% names(fit$frame))) fit$frame[[labels[k]]] <- in_rows(parts[[k]])
    own <- which(columns$terms == term)
    columns$terms[own] <- paste(vapply(parts, deparse1, "", backtick = TRUE), collapse = ":")
    if (all(vapply(fit$frame[labels], is_labels, TRUE))) columns$factors[own] <- columns$terms[own]
    # Outside an estimation, i() also codes the reference level and those with no rows left.
    values <- columns$values[, own, drop = FALSE]
    is_idle[own] <- colSums(values != 0) == 0
    is_first <- seq_along(own) == match(FALSE, is_idle[own], 0)
    if (attr(fit$terms, "intercept") && all(rowSums(values) == 1)) is_idle[own[is_first]] <- TRUE
  }
  if (any(grepl("__CLEAN__", columns$names))) {
    colnames(columns$values) <- sub(".*__CLEAN__", "", columns$names)
  }
  fit$parts$columns <- select_columns(columns, !is_idle)
  fit
}

# Returns the components that a call of i() or sunab() multiplies.
coded_variables <- function(call) {
  name <- function_name(call)
  arguments <- as.list(match.call(get(name, asNamespace("fixest")), call))
  if (name != "i") return(list(call("factor", arguments$cohort), call("factor", arguments$period)))
  other <- arguments[["var"]]
  if (is.name(other) && startsWith(label_of(other), "i.")) {
    other <- call("factor", as.name(substring(label_of(other), 3)))
  }
  c(list(call("factor", arguments$factor_var)), other)
}

# Adds the fixed effects, whose levels the fit has stored, and a column for each varying slope.
with_fixest_effects <- function(fit, model, in_rows) {
  terms <- model$fixef_terms %or% model$fixef_vars
  slopes <- Filter(length, regmatches(terms, regexec("^(.*?)\\[\\[(.*)\\]\\]$", terms)))
  absorbed <- setdiff(terms, vapply(slopes, `[`, "", 1))
  fit$parts$absorb <- if (length(absorbed)) {
    lapply(absorbed, function(name) {
      group_labels(as_pairs(name), model$fixef_id[[name]][fit$keep])
    })
  }
  if (!length(slopes)) return(fit)
  count <- sum(model$fixef_sizes[vapply(slopes, `[`, "", 2)])
  if (count > max_varying_slopes) {
    unsupported(
      "Cannot test a fit with ", count, " varying slopes (", toString(setdiff(terms, absorbed)),
      "); the limit is ", max_varying_slopes, ". Let them vary over a factor with fewer levels."
    )
  }
  columns <- fit$parts$columns
  for (slope in slopes) {
    x <- fit$frame[[label_of(str2lang(slope[3]))]] <- as.double(in_rows(str2lang(slope[3])))
    codes <- model$fixef_id[[slope[2]]]
    values <- take_rows(x * outer(codes, seq_len(max(codes)), "=="), fit$keep)
    colnames(values) <- paste0(slope[1], seq_len(ncol(values)))
    # As a product, the term has its variable searched, and not each of its columns.
    terms <- c(columns$terms, rep(paste0(slope[3], ":", slope[3]), ncol(values)))
    factors <- c(columns$factors, character(ncol(values)))
    columns <- matrix_columns(cbind(columns$values, values), factors, terms)
  }
  fit$parts$columns <- columns
  fit
}

# Writes fixest's a^b as a:b.
as_pairs <- function(name) {
  paste(vapply(split_call(str2lang(name), "^"), deparse1, "", backtick = TRUE), collapse = ":")
}
