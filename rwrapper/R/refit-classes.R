# What some classes need beyond a new formula in their call. Each function adjusts a recipe.

adjustment_of <- function(model) {
  switch(class(model)[1],
    fixest = adjust_fixest,
    ivreg = adjust_ivreg,
    tslm = adjust_tslm,
    glmerMod = adjust_glmer,
    lm_robust = adjust_lm_lin,
    clogit = adjust_clogit,
    bam = ,
    gam = adjust_gam,
    glmmTMB = adjust_glmmtmb,
    multinom = adjust_multinom,
    rlm = ,
    lqs = ,
    lts = ,
    glmrob = ,
    lmrob = adjust_robust,
    Rq = ,
    ols = ,
    Glm = ,
    cph = ,
    orm = ,
    psm = ,
    lrm = adjust_rms,
    function(recipe, fit) recipe
  )
}

# One fit of a `split` becomes a fit to its rows, and keeps a `vcov` that summary() gave it.
adjust_fixest <- function(recipe, fit) {
  model <- fit$model
  recipe$call <- calling(paste0("fixest::", model$method), recipe$call, recipe$scope)
  splits <- grep("split", names(recipe$call), value = TRUE)
  if (length(splits)) {
    recipe$call <- recipe$call[!names(recipe$call) %in% c(splits, "subset")]
    if (!is.null(fit$call$subset)) {
      recipe <- with_argument(recipe, "subset", fit$call$subset, "sample_rows")
    }
  }
  flags <- model[["summary_flags"]]
  if (length(flags)) recipe$finish <- function(new) do.call(summary, c(list(new), flags))
  recipe
}

# glmer.nb() records a call to glmer() with its estimate of theta, which must be estimated again.
adjust_glmer <- function(recipe, fit) {
  if (is.null(attr(fit$model, "nevals"))) return(recipe)
  recipe$call <- calling("lme4::glmer.nb", recipe$call, recipe$scope)
  recipe$call$family <- NULL
  recipe
}

# A tslm fit keeps the value of its `lambda`, even if that was estimated.
adjust_tslm <- function(recipe, fit) {
  # It looks for the y of log(y) outside its data.
  data <- evaluate_again(recipe$call$data, NULL, recipe$scope)
  for (name in intersect(all.vars(recipe$formula[[2]]), colnames(data))) {
    assign(name, data[, name], envir = recipe$scope)
  }
  if (!is.null(fit$model$lambda)) recipe$call$lambda <- as.double(fit$model$lambda)
  recipe
}

adjust_lm_lin <- function(recipe, fit) {
  if (is.null(fit$model[["scaled_center"]])) return(recipe)
  warning(
    "lm_lin() would cross the new terms with the treatment, so this fit is from lm_robust(). Its ",
    "covariates are not centred, so the treatment's coefficient is not its average effect."
  )
  recipe$call$covariates <- NULL
  recipe
}

# clogit() looks for its variables in the frame of a function, which eval() alone does not give it.
adjust_clogit <- function(recipe, fit) {
  recipe$evaluate <- function(call, scope) as.function(list(call), scope)()
  recipe
}

# Smoothing parameters that were given belong to the smooths of the first formula.
adjust_gam <- function(recipe, fit) {
  if (!is.null(recipe$call$G)) no_refit("this fit was made from `G`, and not from a formula")
  if (!is.null(recipe$call$sp)) {
    recipe$call$sp <- NULL
    warning("The smoothing parameters are estimated again, since `sp` was for the first formula.")
  }
  if (is.null(recipe$call$knots)) recipe else with_free_knots(recipe, fit$model)
}

# Knots that were given fit only a basis of the first size. A cyclic smooth keeps its two ends.
with_free_knots <- function(recipe, model) {
  smooths_of <- function(formula) mgcv::interpret.gam(formula)$smooth.spec
  old <- smooths_of(stats::formula(model))
  is_new <- function(smooth) !any(vapply(old, identical, TRUE, smooth))
  changed <- unlist(lapply(Filter(is_new, smooths_of(recipe$formula)), `[[`, "term"))
  margins <- do.call(c, lapply(old, function(smooth) smooth[["margin"]] %or% list(smooth)))
  is_cyclic <- function(margin) inherits(margin, c("cc.smooth.spec", "cp.smooth.spec"))
  cyclic <- unlist(lapply(Filter(is_cyclic, margins), `[[`, "term"))
  knots <- given <- as.list(eval(recipe$call$knots, recipe$scope))
  for (name in intersect(changed, names(knots))) {
    knots[[name]] <- if (name %in% cyclic) range(knots[[name]])
  }
  if (identical(lengths(knots), lengths(given))) return(recipe)
  warning("mgcv places the knots of the new smooths, since `knots` was for the first formula.")
  recipe$call$knots <- NULL
  if (length(knots)) with_argument(recipe, "knots", knots, "kept_knots") else recipe
}

adjust_rms <- function(recipe, fit) {
  list2env(rms_functions(recipe$formula), recipe$scope)
  if (!is.null(fit$model[["orig.var"]])) {
    warning("The standard errors are the plain ones. Call robcov() or bootcov() on this fit too.")
  }
  recipe
}
