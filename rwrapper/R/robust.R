# Reading quantile and robust regressions. The core solves the same equations, and checks the
# fitted values. A result still reports the fit's own estimates.

# The standardised residuals at which the core needs a psi function; see its models/robust/_psi.py.
psi_grid <- function() sinh(seq(-10, 10, length.out = 2^16 + 1))

# Adds the `definition` of the estimator to a fit that has been read.
as_robust <- function(fit, model, definition) {
  estimates <- as.double(model$coefficients)
  fit$parts$robust_fit <- definition
  fit$parts$params <- fit$parts[["start"]] %or% list(
    values = array(replace(estimates, is.na(estimates), 0)), names = fit$parts$columns$names
  )
  fit
}

# Returns the model frame of a fit that has a formula.
robust_frame <- function(model) {
  name <- class(model)[1]
  if (is.null(model[["terms"]])) {
    unsupported("This ", name, " fit was made from a matrix. Fit it with a formula.")
  }
  model[["model"]] %or% abort(
    "This ", name, " fit has no copy of its data; fit it again with `model = TRUE`."
  )
}

# Returns what read_lm() does. Some of these fits accept weights or an offset, and ignore them.
robust_parts <- function(model, weights = NULL, has_offset = FALSE) {
  frame <- robust_frame(model)
  check_response(frame)
  contrasts <- model[["contrasts"]] %or% if (is.matrix(model[["x"]])) attr(model$x, "contrasts")
  contrasts <- contrasts %or% evaluate_again(model$call$contrasts, NULL, environment(model$terms))
  fit <- linear_parts(model$terms, frame, weights, contrasts)
  if (!has_offset) fit <- without_offset(fit, paste0(class(model)[1], "()"))
  model$fitted.values <- fit$response - as.double(model$residuals)
  as_fitted(fit, list_with_formula(model))
}

# Not all these classes have a method for formula().
list_with_formula <- function(model) {
  c(model[c("coefficients", "fitted.values")], list(
    na.action = model[["na.action"]], formula = stats::formula(model$terms)
  ))
}

read_rq <- function(model) {
  check_rq(model)
  fit <- robust_parts(model, if (length(model[["weights"]])) model$weights)
  as_robust(fit, model, list(quantile = model$tau))
}

check_rq <- function(model) {
  if (isTRUE(model$method %in% c("fnc", "sfnc", "conquer", "lasso", "scad"))) {
    refuse_robust("constrained")
  }
}

read_rms_rq <- function(model) {
  check_rq(model)
  model$linear.predictors <- model$residuals # It has none, and only their number is read.
  if (!length(model[["weights"]])) model$weights <- NULL
  fit <- without_offset(read_rms(model), "Rq()")
  fit$fitted <- fit$response - as.double(model$residuals)
  as_robust(fit, model, list(quantile = model$tau))
}

read_dynrq <- function(model) {
  check_rq(model)
  as_robust(read_series_fit(model, quote(quantreg::dynrq)), model, list(quantile = model$tau))
}

check_quantile_has_formula <- function(quantile, is_fit) {
  if (is.null(quantile) || !is_fit) return(invisible())
  abort(
    "`quantile` goes with a formula; a fit is tested as it was made. Leave it out, or pass the ",
    "formula and `data`."
  )
}

# Reads a formula with the option `quantile`. The core fits it.
read_quantile_formula <- function(formula, data, family, weights, quantile) {
  if (!is.null(family)) {
    abort("A quantile regression has no `family` or `link`. Leave out those or `quantile`.")
  }
  if (is_survival_formula(formula)) refuse_robust("crq")
  if (is_bar(formula[[3]])) {
    abort("A quantile regression cannot absorb fixed effects after a bar. Add them as factors.")
  }
  fit <- read_formula(formula, data, NULL, weights)
  fit$parts$robust_fit <- simple_options(list(quantile = quantile))
  fit
}

read_rlm <- function(model) {
  weights <- stats::model.weights(robust_frame(model))
  method <- evaluate_again(model$call$wt.method, NULL, environment(model$terms)) %or% "inv.var"
  fit <- robust_parts(model, weights, has_offset = TRUE)
  psi <- function(z) z * model$psi(z) # Its `psi` gives the weights.
  as_robust(fit, model, m_estimate(psi, model$s, precision = !startsWith("case", method)))
}

read_lmrob <- function(model) {
  if (!isTRUE(model$converged)) {
    abort("This lmrob fit did not converge. Try `setting = \"KS2014\"`, or fewer terms.")
  }
  control <- model$control
  tuning <- if (endsWith(sub("D+$", "", control$method), "M")) "tuning.psi" else "tuning.chi"
  psi <- function(z) robustbase::Mpsi(z, control[[tuning]], control$psi)
  # A last step "D" changes the scale, and leaves the estimates as the scale before it made them.
  scale <- if (endsWith(control$method, "D")) model$init$scale else model$scale
  fit <- robust_parts(model, model[["weights"]], has_offset = TRUE)
  as_robust(fit, model, m_estimate(psi, scale, precision = TRUE))
}

# Trimmed fits solve no smooth equations, so the M-estimate that starts from them is tested.
read_trimmed <- function(model) {
  name <- if (inherits(model, "lts")) "ltsReg" else "lqs"
  bisquare <- function(z) z * pmax(1 - (z / 4.685)^2, 0)^2
  scale <- model$scale[[length(model$scale)]]
  definition <- c(m_estimate(bisquare, scale, precision = FALSE), stands_for = name)
  as_robust(robust_parts(model), model, definition)
}

m_estimate <- function(psi, scale, precision) {
  values <- in_words(psi(psi_grid()), "Cannot evaluate the psi function of this fit")
  list(psi = array(as.double(values)), scale = as.double(scale), precision = precision)
}

read_nlrq <- function(model) {
  methods <- model$m
  methods$lhs <- function() eval(methods$formula()[[2]], methods$getEnv())
  fit <- read_nls(structure(list(m = methods, call = model$call), class = "nls"))
  as_robust(fit, model, list(quantile = methods$tau()))
}

# Its last step is a weighted nls fit, whose weights are not the user's own.
read_nlrob <- function(model) {
  if (is.null(model[["m"]]) || !is.null(model$call$weights)) {
    unsupported("An nlrob fit can be tested only with the method \"M\", and without `weights`.")
  }
  fit <- read_nls(structure(model[c("m", "call")], class = "nls"))
  psi <- function(z) z * model$psi(z)
  as_robust(fit, model, m_estimate(psi, model$Scale, precision = FALSE))
}

read_glmrob <- function(model) {
  if (model$method != "Mqle") {
    unsupported(
      "Cannot test a glmrob fit by the method \"", model$method, "\". Fit it with \"Mqle\"."
    )
  }
  if (!isTRUE(model$converged)) {
    abort("This glmrob fit did not converge, often a sign of separation. Try fewer terms.")
  }
  fit <- glm_parts(model$terms, robust_frame(model), model$contrasts)
  if (model$family$family != "binomial" && any(model$ni != 1)) {
    unsupported("A glmrob fit can have weights only as binomial trials. Fit it without them.")
  }
  fit[c("weights", "trials")] <- NULL
  model$fitted.values <- model$linear.predictors
  as_robust(as_fitted(fit, list_with_formula(model)), model, list(
    family = family_parts(model$family, NULL), limit = model$tcc,
    dispersion = as.double(model$dispersion), trials = array(as.double(model$ni)),
    trust = array(as.double(model$w.x))
  ))
}

# Refuses by name the relatives of these fits that cannot be tested.
check_robust_class <- function(model) {
  if (inherits(model, c("lassorq", "scadrq"))) refuse_robust("constrained")
  if (inherits(model, c("rqs", "rq.process"))) refuse_robust("rqs")
  for (kind in intersect(c("rqss", "crq"), class(model))) refuse_robust(kind)
}

refuse_robust <- function(kind) {
  unsupported(switch(kind,
    rqs = "Cannot test several quantiles at once. Fit and test each `tau` on its own.",
    constrained = paste(
      "Cannot test a quantile regression with a penalty, constraints or a smoothed loss. Fit it",
      "with the default `method`."
    ),
    rqss = paste(
      "Cannot test an rqss fit, whose curves are penalised. Fit it by rq(), with splines::ns() in",
      "place of qss()."
    ),
    crq = paste(
      "Cannot test a quantile of a censored response (crq). Test a survreg() or tobit() fit, in",
      "which every quantile has the same form."
    )
  ))
}

# Returns the recipe that an R user would write for a formula with `quantile`.
quantile_recipe <- function(recipe, quantile) {
  if (!requireNamespace("quantreg", quietly = TRUE)) no_refit("it needs the package quantreg")
  if (!is.null(attr(stats::terms(recipe$formula, allowDotAsName = TRUE), "offset"))) {
    no_refit("rq() ignores an offset. Subtract it from the response")
  }
  recipe$call[[1]] <- quote(quantreg::rq)
  recipe$call$tau <- quantile
  recipe
}

# These fits search random subsets. A fixed seed makes the refit repeatable.
adjust_robust <- function(recipe, fit) {
  if (is.list(evaluate_again(recipe$call$init, NULL, recipe$scope))) {
    no_refit("its `init` holds estimates for the first formula only")
  }
  recipe$evaluate <- function(call, scope) with_seed(1, eval(call, scope))
  recipe
}
