# Fitting a mended model by the function that made the first fit. The core then checks that the new
# fit is the model that it tested.

# The function that makes each class of fit. A fit's own call may not name it: the package may not
# be attached, or the fit may come from lapply().
fitters <- c(
  lm = "stats::lm", aov = "stats::aov", glm = "stats::glm", negbin = "MASS::glm.nb",
  svyglm = "survey::svyglm", lm_robust = "estimatr::lm_robust", plm = "plm::plm",
  lmerMod = "lme4::lmer", lmerModLmerTest = "lmerTest::lmer", lme = "nlme::lme", gls = "nlme::gls",
  dynlm = "dynlm::dynlm", tslm = "forecast::tslm", geeglm = "geepack::geeglm", ols = "rms::ols",
  Glm = "rms::Glm", lrm = "rms::lrm", cph = "rms::cph", coxph = "survival::coxph",
  coxph.null = "survival::coxph", clogit = "survival::clogit", survreg = "survival::survreg",
  psm = "rms::psm", geese = "geepack::geese", svycoxph = "survey::svycoxph",
  svysurvreg = "survey::svysurvreg",
  zeroinfl = "pscl::zeroinfl", hurdle = "pscl::hurdle",
  polr = "MASS::polr", svyolr = "survey::svyolr", clm = "ordinal::clm", clm2 = "ordinal::clm2",
  orm = "rms::orm", multinom = "nnet::multinom",
  iv_robust = "estimatr::iv_robust",
  rq = "quantreg::rq", dynrq = "quantreg::dynrq", Rq = "rms::Rq", rlm = "MASS::rlm",
  lqs = "MASS::lqs", lmrob = "robustbase::lmrob", glmrob = "robustbase::glmrob",
  lts = "robustbase::ltsReg",
  glmerMod = "lme4::glmer", glmmTMB = "glmmTMB::glmmTMB", glmmPQL = "MASS::glmmPQL",
  gam = "mgcv::gam", bam = "mgcv::bam", coxph.penal = "survival::coxph",
  survreg.penal = "survival::survreg", tobit = "AER::tobit"
)

# What those functions call their formula.
formula_arguments <- c("formula", "fixed", "fml", "location", "model")

# Returns an environment with the function `refit`, which the core calls for a model of its search.
# The last `fit` that this made is kept there too. `further` holds the variables that `covariates`
# brought, in the rows of the test. The core adds the columns from which it has made instruments.
refitter <- function(fit, arguments, further, caller) {
  store <- new.env(parent = emptyenv())
  store$refit <- function(formula, link, width, weight_type, first_stage_fits, nominal) {
    change <- list(formula = formula, link = link, width = width, nominal = nominal)
    is_unchanged <- !nzchar(link) && formula == (fit$parts$written %or% fit$parts$description)
    if (is_unchanged && !has_new_nominal(fit, change) && is_fitted(arguments$model)) {
      store$fit <- fit$model
      return(list(is_first = TRUE))
    }
    outcome <- refit_model(fit, change, arguments, c(first_stage_fits, further), caller)
    store$fit <- outcome$model
    # Other residuals could suggest another meaning for the weights, so the fit keeps this one.
    if (!is.null(store$fit)) attr(store$fit, "wrtest_weight_type") <- weight_type
    outcome[names(outcome) != "model"]
  }
  store
}

# Returns the new `model`, its `parts` and its `warnings`; or the `reason` why there is none.
refit_model <- function(fit, change, arguments = list(), further = list(), caller = globalenv()) {
  best <- NULL
  for (source in list(own_data, stored_data)) {
    outcome <- try_refit({
      recipe <- first_recipe(fit, change, arguments, caller)
      recipe <- source(recipe, fit, further)
      if (!is.null(recipe)) (recipe$finish %or% identity)(fit_recipe(recipe, fit, change))
    })
    if (has_same_inputs(outcome$parts, fit$parts)) return(outcome)
    if (is.null(best) || (is.null(best$model) && !is.null(outcome$model))) best <- outcome
  }
  best
}

# Evaluates a fit, and reads it. Returns NULL if `expression` is NULL.
try_refit <- function(expression) {
  warnings <- character()
  note <- function(condition) {
    is_ours <- inherits(condition, "wrtest_warning")
    if (!is_ours) warnings <<- c(warnings, conditionMessage(condition))
    invokeRestart(if (inherits(condition, "warning")) "muffleWarning" else "muffleMessage")
  }
  tryCatch(
    {
      model <- withCallingHandlers(expression, warning = note, message = note)
      if (!is.null(model)) {
        parts <- suppressWarnings(read_model(model, NULL))$parts
        list(model = model, parts = parts, warnings = as.list(warnings))
      }
    },
    wrtest_no_refit = function(e) list(reason = conditionMessage(e)),
    error = function(e) list(reason = paste0("the refit failed (", conditionMessage(e), ")"))
  )
}

no_refit <- function(...) abort(..., class = "wrtest_no_refit")

# The variables that a call names may have changed since, as they do in a loop.
has_same_inputs <- function(new, old) {
  if (length(new$response) != length(old$response)) return(FALSE)
  given <- if (is.null(old$params)) c("weights", "offset") # Otherwise they may be estimated.
  left <- function(parts) str2lang(parts$description)[[2]]
  if (identical(left(new), left(old))) given <- c(given, "response")
  shared <- intersect(new$columns$names, old$columns$names)
  alike <- function(name) same_values(new[[name]] %or% 0, old[[name]] %or% 0)
  all(vapply(given, alike, TRUE)) &&
    same_values(new$columns$values[, shared], old$columns$values[, shared])
}

# A recipe is a `call`, its `formula`, and a `scope` in which to evaluate them. That is a child of
# the first formula's environment, so that nothing of the user's is changed. It may also have a
# function `finish`, which is applied to the new fit, and a function `evaluate` to replace eval().
first_recipe <- function(fit, change, arguments, caller) {
  home <- if (inherits(fit$model, "fixest")) fit$model$call_env else environment(fit$formula)
  scope <- new.env(parent = home %or% globalenv())
  formula <- stats::as.formula(str2lang(change$formula), scope)
  if (inherits(fit$model, "formula")) return(formula_recipe(formula, fit, arguments, scope))
  if (inherits(fit$model, "gamm")) no_refit("a gamm fit does not keep its call")
  call <- users_call(fit$model)
  if (!is.null(fit$data) && keeps_no_data(fit$model)) call$data <- fit$data
  fitter <- fitters[class(fit$model)[1]]
  if (!is.na(fitter)) call <- calling(fitter, call, scope)
  call[[intersect(formula_arguments, names(call))[1]]] <- formula
  # The formula may have been written in one place, and the model fitted in another.
  # tslm() forgets where its formula was written, so the same goes for its variables.
  found <- if (!inherits(fit$model, "tslm")) all.vars(formula)
  for (name in setdiff(all.vars(call), found)) take_if_lacking(name, scope, caller)
  recipe <- list(call = call, formula = formula, scope = scope)
  if (is.list(call$data)) recipe <- with_argument(recipe, "data", call$data)
  adjustment_of(fit$model)(recipe, fit)
}

# A variable such as `knots` or `family` may be lacking although R has a function of that name.
take_if_lacking <- function(name, scope, caller) {
  own <- or_null(get(name, caller))
  is_hidden <- is.function(get0(name, scope)) && !is.null(own) && !is.function(own)
  if (is_hidden || !exists(name, scope)) scope[[name]] <- own
}

# The `call` of a clogit fit is the one that it made to coxph().
users_call <- function(model) {
  if (inherits(model, "svyolr")) return(match.call(survey::svyolr, model$call))
  if (!inherits(model, "clogit")) return(stats::getCall(model))
  match.call(survival::clogit, model$userCall)
}

# Makes `call` one of `fitter`, but keeps its own name for that function if the name still finds it.
calling <- function(fitter, call, scope) {
  fitter <- str2lang(fitter)
  if (!identical(or_null(eval(call[[1]], scope)), eval(fitter))) call[[1]] <- fitter
  call
}

# Gives an argument a value, by way of a variable so that the printed call stays short.
with_argument <- function(recipe, argument, value, name = argument) {
  assign(name, value, envir = recipe$scope)
  recipe$call[[argument]] <- as.name(name)
  recipe
}

# Keeps the data that the call names. They get any variable that the formula needs, and that came
# with `covariates` or with `data` beside the fit.
own_data <- function(recipe, fit, further) {
  data <- evaluate_again(recipe$call$data, NULL, recipe$scope)
  if (!is.null(recipe$call$design)) data <- eval(recipe$call$design, recipe$scope)$variables
  added <- new_variables(recipe$formula, fit, further, colnames(data) %or% names(data))
  if (!length(added)) return(recipe)
  place <- locate_rows(fit, data %or% recipe$scope)
  if (is.null(place) || !is.null(recipe$call$design)) return(NULL)
  added <- lapply(added, take_rows, match(seq_len(place$size), place$rows[fit$keep]))
  if (!is.list(data)) {
    list2env(added, recipe$scope)
    return(recipe)
  }
  for (name in names(added)) data[[name]] <- added[[name]]
  name <- if (is.name(recipe$call$data)) as.character(recipe$call$data) else "data"
  with_argument(recipe, "data", data, name)
}

# Takes the data from the fit itself, which has them after `subset` and without missing values.
stored_data <- function(recipe, fit, further) {
  recipe$call$subset <- NULL
  added <- new_variables(recipe$formula, fit, further, NULL)
  if (!is.null(recipe$call$design)) {
    design <- fit$model$survey.design
    rows <- match(rownames(design$variables), rownames(fit$frame)[fit$keep])
    design$variables[names(added)] <- lapply(added, take_rows, rows)
    return(with_argument(recipe, "design", design))
  }
  data <- all_variables(fit, matrices = TRUE)
  data[names(added)] <- added
  for (argument in c("weights", "offset", "cluster", "id")) {
    column <- paste0("(", argument, ")")
    if (column %in% names(data)) recipe$call[[argument]] <- as.name(column)
  }
  with_argument(recipe, "data", data)
}

# Returns the variables that the search has brought into the formula, in the rows of the test.
new_variables <- function(formula, fit, further, known) {
  names <- setdiff(all.vars(formula), c(all.vars(fit$formula), known))
  further[intersect(names, names(further))]
}

# Returns the variables behind the option `covariates`, whose `columns` the core was given.
covariate_variables <- function(value, columns, fit) {
  if (is.null(columns)) return(list())
  if (is.data.frame(value)) return(as.list(aligned(value, fit, "covariates")))
  names <- unlist(lapply(unique(columns$terms), function(term) all.vars(or_null(str2lang(term)))))
  is_named <- inherits(value, "formula") || is.character(value)
  scope <- environment(value) %or% environment(fit$formula)
  found <- if (is_named) or_null(find_variables(unique(names), fit, scope, "covariates"))
  c(lapply(found, take_rows, fit$keep), as.list(as.data.frame(columns$values)))
}

# Evaluates the call. From its usual start, a fit with an unusual link often fails.
fit_recipe <- function(recipe, fit, change) {
  recipe$call$start <- NULL
  recipe <- with_nominal(recipe, fit, change)
  if (nzchar(change$link)) recipe <- with_link(recipe, fit, change$link)
  if (is.null(fit$parts$family)) return((recipe$evaluate %or% eval)(recipe$call, recipe$scope))
  plain <- or_null(eval(recipe$call, recipe$scope))
  if (isS4(plain) || (!is.null(plain) && !isFALSE(plain[["converged"]]))) return(plain)
  eval(with_start(recipe$call, fit, change), recipe$scope)
}

# Starts a generalized linear fit from a constant mean, which is valid for any link.
with_start <- function(call, fit, change) {
  if (!grepl("(^|::)(svyglm|geeglm|glm|glm.nb|Glm)$", deparse1(call[[1]]))) return(call)
  link <- link_named(if (nzchar(change$link)) change$link else fit$parts$family$link %or% "log")
  call$start <- c(signif(link$linkfun(mean(fit$parts$response)), 3), numeric(change$width - 1))
  if (is.null(call$control) && !inherits(fit$model, "geeglm")) call$maxit <- 200
  call
}
