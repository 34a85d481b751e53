# Reading a fit. read_model() returns a list with these elements:
#   parts      what the core needs to fit the model again, and the dependence of its errors
#   frame      the variables that the fit has stored, in its rows, those of weight zero included
#   keep       the rows of `frame` with a positive weight
#   complete   the positions of the rows of `frame` among the `total` that `subset` chose
#   inputs     the matrix that a variance function receives
#   labels     the row names of `frame`, where the fit has them
#   description  the formula as it was written, if `formula` has joined its instruments to its terms
#   lags       the library's own operators for lags, if it has any; see lags.R
# It also holds the `model` itself, its `call`, `formula` and `response`, and the user's `data`.
#
# The core checks its refit against the `fitted` values, without random effects, which every reader
# must give. A reader sets `parts$other_estimator` if the fit is by neither maximum likelihood nor
# the generalised least squares of `parts$random`.

read_model <- function(model, data, family = NULL, weights = NULL, quantile = NULL) {
  if (is.name(model)) abort("`model` is missing. Pass a fit, or a formula with `data`.")
  if (is_sparse_model(model)) return(list(parts = sparse_parts(model, data, family)))
  if (!is.null(data) && !is.list(data)) abort("`data` must be a data frame.")
  data <- plain_numbers(data)
  if (is_string(model)) model <- parse_formula(model, "model")
  if (has_stand_in(model)) model <- stand_in(model, data)
  if (is_plain_formula(model)) {
    fitter <- if (is.null(quantile)) fitter_of_formula(model, family)
    if (is.null(fitter)) {
      model <- fit_formula(model, data, by_core = length(c(family, weights, quantile)) > 0)
    } else {
      model <- fitter(model, data, family, weights)
      family <- NULL
    }
  }
  fit <- read_any(model, data, family, weights, quantile)
  if (!inherits(model, c("nls", "gnls", "nlrq"))) warn_of_idle_powers(fit$formula[[3]])
  fit$total <- fit$size + length(fit[["dropped"]])
  fit$complete <- setdiff(seq_len(fit$total), fit[["dropped"]])
  in_use <- function(x) if (!is.null(x)) array(as.double(x[fit$keep]))
  fit$parts <- c(fit$parts, list(
    description = fit[["description"]] %or% deparse1(fit$formula),
    response = in_use(fit[["outcome"]] %or% fit$response),
    fitted = in_use(fit[["fitted"]]), weights = in_use(fit[["weights"]]),
    trials = in_use(fit[["trials"]]), total = fit$total, used = array(fit$complete[fit$keep])
  ))
  fit$parts$weight_type <- attr(model, "wrtest_weight_type") %or% fit$parts$weight_type
  fit$call <- fit[["call"]] %or% stats::getCall(model)
  c(fit, list(data = data, model = model))
}

is_plain_formula <- function(model) inherits(model, "formula") && !has_inner_tilde(model)

# Returns the function that fits a formula whose response needs another package, or NULL.
fitter_of_formula <- function(formula, family) {
  if (is_survival_formula(formula)) return(fit_survival_formula)
  if (is_category_family(family)) fit_category_formula
}

read_any <- function(model, data, family, weights, quantile) {
  if (has_inner_tilde(model)) return(read_two_stages(model, data, family, weights, quantile))
  if (!is.null(quantile)) return(read_quantile_formula(model, data, family, weights, quantile))
  if (inherits(model, "formula")) return(read_formula(model, data, family, weights))
  if (!is.null(family)) {
    abort("`family` and `link` go with a formula; a fit has its own. Leave them out.")
  }
  read <- reader_of(model)
  if (!is.null(data) && keeps_no_data(model)) model$call$data <- data
  read(model)
}

# Returns whether a fit's variables must be evaluated again. `data` then takes the place of the data
# in its call.
keeps_no_data <- function(model) {
  if (inherits(model, "lme")) return(is.null(model[["data"]]))
  if (inherits(model, c("geese", "fixest", "rms", "coxph", "survreg"))) return(TRUE)
  may_keep <- inherits(model, c("lm", "polr", "clm", "multinom"))
  inherits(model, c("gls", "lm_robust", "iv_robust")) || (may_keep && is.null(model[["model"]]))
}

# Returns the data that a fit's call names, or NULL if it names none.
data_in_call <- function(model, scope) {
  data <- evaluate_again(model$call$data, NULL, scope)
  if (!is.null(model$call$data) && !is.list(data) && !is.environment(data) && !is.matrix(data)) {
    abort(
      "This fit keeps no data, and ", strtrim(deparse1(model$call$data), 60), " cannot be found. ",
      "Pass the `data` that it was fitted to."
    )
  }
  if (is.matrix(data)) as.data.frame(data) else data
}

# Evaluates an `expression` that builds the model frame of a fit which keeps none.
from_data <- function(expression) {
  in_words(
    keeping_generator(suppressWarnings(expression)),
    "This fit keeps no data, so pass the `data` that it was fitted to. Its variables gave an error"
  )
}

contrasts_in <- function(frame, model) {
  model$contrasts[intersect(names(model$contrasts), names(frame))]
}

# Leaves out an offset that `library` did not apply, though it accepted the formula.
without_offset <- function(fit, library) {
  if (is.null(fit$parts$offset)) return(fit)
  caution(
    library, " ignores offset(), so the model that it fitted, and that is tested, has none. ",
    "Subtract the offset from the response instead."
  )
  fit$parts$offset <- NULL
  fit
}

# Returns the function that reads a fit. Only these exact classes are accepted, because a class that
# merely inherits from them may have been fitted in any way.
reader_of <- function(model) {
  kind <- paste(class(model), collapse = " ")
  check_robust_class(model)
  switch(kind,
    "aov lm" = ,
    lm = read_lm,
    nls = read_nls,
    "negbin glm lm" = ,
    "glm lm" = read_glm,
    "svyglm glm lm" = read_svyglm,
    "svrepglm svyglm glm lm" = refuse_design("svyrep.design"),
    ivreg = read_ivreg,
    iv_robust = ,
    lm_robust = read_lm_robust,
    "plm panelmodel" = read_plm,
    lmerModLmerTest = ,
    lmerMod = read_lmer,
    glmerMod = read_glmer,
    glmmTMB = read_glmmtmb,
    zeroinfl = ,
    hurdle = read_pscl,
    "glmmPQL lme" = read_glmmpql,
    lme = read_lme,
    gls = read_gls,
    "gnls gls" = read_gnls,
    fixest = read_fixest,
    fixest_multi = refuse_several_fits(),
    "dynlm lm" = read_dynlm,
    "tslm lm" = read_tslm,
    "geeglm gee glm lm" = read_geeglm,
    geese = read_geese,
    "ols rms lm" = ,
    "lrm rms glm" = ,
    "lrm rms" = ,
    "orm rms" = ,
    "Glm rms glm lm" = read_rms,
    polr = read_polr,
    svyolr = read_svyolr,
    clm = read_clm,
    clm2 = read_clm2,
    "multinom nnet" = read_multinom,
    "clogit coxph" = ,
    "cph rms coxph" = ,
    "psm rms survreg" = ,
    "coxph.null coxph" = ,
    "tobit survreg" = ,
    coxph = ,
    survreg = read_survival,
    "svycoxph coxph" = ,
    "svysurvreg survreg" = read_survey_survival,
    "svrepcoxph svycoxph coxph" = refuse_design("svyrep.design"),
    rq = read_rq,
    "Rq rms rq" = read_rms_rq,
    "dynrq rq" = read_dynrq,
    "rlm lm" = read_rlm,
    lmrob = read_lmrob,
    "glmrob glm" = read_glmrob,
    nlrq = read_nlrq,
    "nlrob nls" = read_nlrob,
    lqs = ,
    lts = read_trimmed,
    "coxphms coxph" = refuse_states(),
    "coxph.penal coxph" = ,
    "survreg.penal survreg" = read_penalised_survival,
    "gamm list" = read_gamm,
    gam = ,
    "gam glm lm" = ,
    "bam gam glm lm" = read_gam,
    unsupported(
      "Cannot test a model of class \"", class(model)[1], "\". Pass a formula with `data`, or a ",
      "fit with one response from lm, glm, nls or another function in the table of the manual's ",
      "page \"Fits that can be tested\"."
    )
  )
}

unsupported <- function(...) abort(..., class = "wrtest_unsupported")

# Fits a formula by lm(). It is returned for the core to fit if it has fixed effects, or `by_core`.
fit_formula <- function(formula, data, by_core) {
  if (length(formula) != 3) abort("The formula must have the form y ~ x1 + x2.")
  if (sum(all.names(formula) == "~") > 1 || length(split_call(formula[[3]], "|")) > 2) {
    refuse_stages(formula)
  }
  mean <- split_call(formula[[3]], "|")[[1]]
  for (term in Filter(is_bar, split_call(mean, c("+", "(")))) {
    abort("A formula cannot hold the random effects (", deparse1(term), "). Pass a mixed fit.")
  }
  warn_of_two_parts(formula)
  if (is_bar(formula[[3]]) && !identical(formula[[3]][[3]], 0)) return(formula)
  formula[[3]] <- mean
  if (by_core) return(formula)
  check_response(checked_frame(formula, data))
  model <- in_words(suppressWarnings(stats::lm(formula, data)), "Cannot fit the formula")
  model$call$data <- data
  model
}

check_response <- function(frame) {
  if (is_labels(frame[[1]]) || NCOL(frame[[1]]) != 1) {
    abort("The response must be one numeric column, not a factor, text or several columns.")
  }
}

parse_formula <- function(text, argument) {
  formula <- or_null(str2lang(text))
  if (!is.call(formula) || !identical(formula[[1]], as.name("~"))) {
    abort("`", argument, "` is not a formula: \"", text, "\".")
  }
  eval(formula, globalenv())
}

# Evaluates `expression`. An error from outside this package is raised again with `what` in front.
in_words <- function(expression, what) {
  tryCatch(expression, error = function(e) {
    if (inherits(e, "wrtest_error")) stop(e)
    abort(what, ": ", conditionMessage(e))
  })
}

positive_rows <- function(weights, size) {
  if (is.null(weights)) seq_len(size) else which(weights > 0)
}

read_lm <- function(model) {
  frame <- stored_frame(model)
  if (is_labels(frame[[1]])) abort("The response must be numeric, not a factor or text.")
  as_fitted(linear_parts(stats::terms(model), frame, model$weights, model$contrasts), model)
}

stored_frame <- function(model) {
  frame <- from_data(stats::model.frame(model))
  check_unchanged(nrow(frame) == length(model$residuals))
  frame
}

# Adds the formula, the fitted values and the dropped rows of an lm or glm fit.
as_fitted <- function(fit, model) {
  check_unchanged(ncol(fit$inputs) == length(model$coefficients))
  # R drops a nearly aliased column sooner than the core would. Setting the column to zero makes the
  # core drop it too.
  if (anyNA(model$coefficients)) fit$parts$columns$values[, is.na(model$coefficients)] <- 0
  fitted <- unclass(model$fitted.values)
  c(fit, list(formula = stats::formula(model), fitted = fitted, dropped = model$na.action))
}

check_unchanged <- function(same) {
  if (same) return(invisible())
  abort(
    "The data have changed since this model was fitted. Pass the `data` that it was fitted to, or ",
    "fit it again."
  )
}

# Returns the elements that every model with a design matrix has.
linear_parts <- function(terms, frame, weights, contrasts) {
  for (name in names(Filter(function(x) inherits(x, "integer64"), as.list(frame)))) {
    abort("R's fits misread the integer64 column ", name, ". Convert it to double, and refit.")
  }
  used <- unlist(lapply(attr(terms, "term.labels"), strsplit, ":", fixed = TRUE))
  warn_of_stray_text(as.list(frame)[intersect(names(frame), used)], attr(frame, "row.names"))
  design <- stats::model.matrix(terms, frame, contrasts)
  keep <- positive_rows(weights, nrow(frame))
  columns <- design_columns(design, terms, frame, keep)
  offset <- stats::model.offset(frame)
  list(
    parts = list(columns = columns, offset = if (!is.null(offset)) array(as.double(offset[keep]))),
    terms = terms, frame = frame, size = nrow(frame), keep = keep, weights = weights,
    labels = attr(frame, "row.names"), inputs = columns$values, response = response_of(frame)
  )
}

response_of <- function(frame) if (is_labels(frame[[1]])) frame[[1]] else unclass(frame[[1]])
