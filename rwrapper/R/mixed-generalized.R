# Reading generalized mixed fits: lme4::glmer and glmer.nb, glmmTMB, and MASS::glmmPQL.
#
# The core fits the model again with the fit's own variance parameters. It takes the random effects
# in units of the root of the dispersion; see mixed.R.

read_glmer <- function(model) {
  check_lme4_converged(model)
  frame <- stats::model.frame(model)
  family <- stats::family(model)
  fit <- glm_parts(fixed_terms(model, frame), frame, attr(lme4::getME(model, "X"), "contrasts"))
  fit$parts$family <- family_parts(family, NULL, FALSE, fit$outcome)
  # With a free dispersion, lme4 maximises a criterion of its own.
  if (lme4::getME(model, "devcomp")$dims[["useSc"]] && is.null(fit$parts$family$alpha)) {
    fit$parts$other_estimator <- TRUE
  }
  with_lme4_effects(fit, model, family$linkinv)
}

# The family of the core that has the variance function of each of glmmTMB's.
tmb_families <- c(
  gaussian = "gaussian", binomial = "binomial", poisson = "poisson", Gamma = "gamma",
  nbinom2 = "negative_binomial", nbinom1 = "quasipoisson", genpois = "quasipoisson",
  compois = "quasipoisson", beta = "quasibinomial", betabinomial = "quasibinomial",
  tweedie = "tweedie"
)

read_glmmtmb <- function(model) {
  loadNamespace("glmmTMB")
  if (has_zero_part(model)) return(read_tmb_zeros(model))
  family <- stats::family(model)
  check_glmmtmb(model, family$family)
  frame <- stats::model.frame(model)
  design <- lme4::getME(model, "X")
  contrasts <- attr(design, "contrasts") %or% model$modelInfo$contrasts
  fit <- glm_parts(fixed_terms(model, frame), frame, contrasts)
  # The model frame holds the offsets of the other formulas too.
  offset <- model$obj$env$data$offset
  fit$parts$offset <- array(offset[fit$keep])
  estimates <- glmmTMB::fixef(model)$cond
  estimates <- estimates[!is.na(estimates)]
  fit$parts$params <- estimates_of(estimates)
  fit$fitted <- family$linkinv(as.vector(design[, names(estimates), drop = FALSE] %*% estimates) +
    offset)
  fit <- with_tmb_variance(fit, model, family)
  c(fit, list(formula = stats::formula(model), dropped = attr(frame, "na.action")))
}

check_glmmtmb <- function(model, family) {
  if (!family %in% names(tmb_families)) {
    unsupported(
      "Cannot test a glmmTMB fit of the family ", family, ". Use one of ",
      toString(names(tmb_families)), "."
    )
  }
  check_tmb_converged(model)
}

check_tmb_converged <- function(model) {
  # The optimiser reports a singular or a false convergence when a variance is nearly zero.
  has_stopped <- model$fit$convergence != 0 && !any(grepl("singular|false", model$fit$message))
  if (has_stopped || !is.finite(model$fit$objective)) refuse_unconverged(model)
}

# Adds the family and the random effects. Dispersions that differ between rows become weights.
with_tmb_variance <- function(fit, model, family) {
  name <- family$family
  parameter <- stats::sigma(model)
  is_modelled <- length(glmmTMB::fixef(model)$disp) > 1
  if (is_modelled) parameter <- as.vector(stats::na.omit(stats::predict(model, type = "disp")))
  fit$parts$family <- list(name = tmb_families[[name]], link = link_of(family))
  if (name == "nbinom2") {
    fit$parts$family$alpha <- 1 / stats::median(parameter)
    fit$parts$estimated_alpha <- any(names(model$fit$par) %in% c("betad", "betadisp"))
  }
  if (name == "tweedie") fit$parts$family$power <- unname(glmmTMB::family_params(model))
  trials <- fit[["trials"]] %or% fit[["weights"]] %or% 1
  dispersion <- switch(name,
    gaussian = ,
    Gamma = parameter^2,
    nbinom1 = 1 + parameter,
    beta = 1 / (1 + parameter),
    betabinomial = (parameter + trials) / (parameter + 1),
    genpois = ,
    compois = ,
    tweedie = parameter,
    1
  )
  typical <- mean(dispersion)
  if (length(unique(dispersion)) > 1) {
    fit$weights <- (fit[["weights"]] %or% 1) * typical / dispersion
  }
  if (!is.null(fit[["weights"]]) && length(dispersion) > 1) fit$parts$weight_type <- "precision"
  fit <- with_tmb_limits(fit, name, is_modelled, dispersion)
  fit$parts$random <- tmb_random_parts(model, fit, 1 / sqrt(typical))
  fit
}

# Says what the core can neither check nor test of such a fit.
with_tmb_limits <- function(fit, name, is_modelled, dispersion) {
  # The other families' estimates are not those of their variance functions.
  is_exact <- name %in% c("gaussian", "binomial", "poisson") || (name == "nbinom2" && !is_modelled)
  if (!is_exact) fit$parts$other_estimator <- TRUE
  is_uneven <- name != "gaussian" && (is_modelled || length(unique(dispersion)) > 1)
  if (is_uneven || name %in% c("genpois", "compois", "beta")) {
    kind <- if (is_uneven) " with a dispersion that differs between the rows"
    fit$parts$variance_refusal <- paste0("it cannot draw from the family ", name, kind)
  }
  fit
}

tmb_random_parts <- function(model, fit, scale, part = "cond") {
  terms <- model$modelInfo$reTrms[[part]]
  if (!length(terms$cnms)) return(NULL)
  design <- lme4::getME(model, if (part == "zi") "Zzi" else "Z")
  columns <- columns_by_term(design, terms$cnms, terms$flist)
  roots <- lapply(glmmTMB::VarCorr(model)[[part]], covariance_root)
  columns <- Map(function(z, root) z %*% root * scale, columns, roots)
  random_parts(columns, terms$flist[attr(terms$flist, "assign")], fit)
}

# The fit is an lme fit to the working response, which keeps the variables and the prior weights.
read_glmmpql <- function(model) {
  rows <- model[["data"]]
  if (is.null(rows)) abort("This glmmPQL fit keeps no data. Fit it again.")
  formula <- stats::as.formula(model$call$fixed, environment(model$terms))
  environment(formula) <- environment(model$terms)
  weights <- if (!is.null(model$call$weights)) rows$wts
  frame <- from_data(frame_with(stats::terms(formula), rows, list(weights = weights)))
  fit <- glm_parts(attr(frame, "terms"), frame, contrasts_in(frame, model))
  estimates <- nlme::fixef(model)
  check_unchanged(nrow(frame) == nrow(rows) && all(names(estimates) %in% colnames(fit$inputs)))
  fit$parts$params <- estimates_of(estimates)
  fit$fitted <- model$family$linkinv(as.vector(model$fitted[, "fixed"]))
  fit$parts$family <- family_parts(model$family, NULL, FALSE, fit$outcome)
  # It estimates a dispersion for every family, which a single trial cannot have.
  name <- fit$parts$family$name
  is_binary <- name == "binomial" && all(fit$outcome %in% 0:1) && all(rows$wts == 1)
  if (name %in% c("binomial", "poisson") && !is_binary) {
    fit$parts$family$name <- paste0("quasi", name)
  }
  if (is_binary || !is.null(model$modelStruct$corStruct)) fit$parts$other_estimator <- TRUE
  fit$rows <- rows
  fit <- with_lme_effects(fit, model, if (is_binary) model$sigma else 1)
  c(fit, list(formula = formula, dropped = attr(rows, "na.action")))
}
