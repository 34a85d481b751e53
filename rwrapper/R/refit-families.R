# The parts of a refit's call that the first call does not supply: another link, and the whole call
# if the user gave only a formula.

link_named <- function(name) {
  if (is.numeric(name)) return(stats::power(name))
  if (name != "loglog") return(stats::make.link(name))
  mirror <- stats::make.link("cloglog") # R has no log-log link of its own.
  link <- list(
    linkfun = function(mu) -mirror$linkfun(1 - mu),
    linkinv = function(eta) 1 - mirror$linkinv(-eta),
    mu.eta = function(eta) mirror$mu.eta(-eta), valideta = mirror$valideta, name = name
  )
  structure(link, class = "link-glm")
}

# R's functions for the families that the core knows by name.
family_functions <- c(
  gaussian = "gaussian", binomial = "binomial", poisson = "poisson", gamma = "Gamma",
  inverse_gaussian = "inverse.gaussian", quasibinomial = "quasibinomial",
  quasipoisson = "quasipoisson"
)

with_link <- function(recipe, fit, link) {
  recipe$call$etastart <- NULL
  if (deparse1(recipe$call[[1]]) %in% c("glm.nb", "MASS::glm.nb")) {
    recipe$call$link <- link
    return(recipe)
  }
  if (grepl("fepois$", deparse1(recipe$call[[1]]))) recipe$call[[1]] <- quote(fixest::feglm)
  if (function_name(recipe$call$family) %in% c("nb", "tw", "betar", "scat", "negbin", "Tweedie")) {
    given <- recipe$call$family
    recipe$call$family <- match.call(eval(given[[1]], recipe$scope), given)
    recipe$call$family$link <- link # mgcv's families hold further derivatives of their link.
    return(recipe)
  }
  if (inherits(fit$model, "lrm")) no_refit("lrm() has no ", link, " link")
  family <- or_null(fit$model[["family"]]) %or% or_null(eval(recipe$call$family, recipe$scope))
  if (!inherits(family, "family")) no_refit(deparse1(recipe$call[[1]]), "() has no ", link, " link")
  if (family$family %in% family_functions && link != "loglog") {
    recipe$call$family <- call(family$family, link = link)
    return(recipe)
  }
  functions <- c("linkfun", "linkinv", "mu.eta", "valideta")
  family[c(functions, "link")] <- link_named(link)[c(functions, "name")]
  with_argument(recipe, "family", family, "suggested_family")
}

# Returns the recipe that an R user would write for a formula with weights, a family or a bar.
formula_recipe <- function(formula, fit, arguments, scope) {
  family <- fit$parts$family
  fitter <- fitter_of_family(family)
  if (is_bar(formula[[3]])) {
    if (fitter != "MASS::glm.nb" && requireNamespace("fixest", quietly = TRUE)) {
      fitter <- if (is.null(family)) "fixest::feols" else "fixest::feglm"
    } else {
      formula <- with_dummies_for_effects(formula, fit)
    }
  }
  call <- as.call(list(str2lang(fitter), formula))
  if (has_inner_tilde(formula)) call <- two_stage_call(formula, fit)
  recipe <- list(call = call, formula = formula, scope = scope)
  if (!is.null(fit$data)) recipe <- with_argument(recipe, "data", fit$data)
  if (fitter == "MASS::glm.nb") {
    recipe$call$link <- family$link
  } else if (!is.null(family)) {
    recipe <- with_family(recipe, arguments$family, family)
  }
  if (!is.null(arguments$weights)) {
    values <- weight_values(arguments$weights, fit$data)
    recipe <- with_argument(recipe, "weights", values, "case_weights")
  }
  if (startsWith(fitter, "fixest")) {
    recipe$call[[2]][[3]][[3]] <- with_carets(formula[[3]][[3]])
    recipe$call[c("vcov", "notes")] <- list("iid", FALSE)
  }
  if (is.null(arguments$quantile)) recipe else quantile_recipe(recipe, arguments$quantile)
}

fitter_of_family <- function(family) {
  if (is.null(family)) return("lm")
  if (identical(family$name, "negative_binomial") && is.null(family$alpha)) return("MASS::glm.nb")
  "glm"
}

with_family <- function(recipe, given, family) {
  if (is.function(given)) given <- given()
  if (!is.character(given)) return(with_argument(recipe, "family", given, "given_family"))
  name <- family_functions[match(tolower(chartr(".", "_", given)), names(family_functions))]
  link <- if (identical(family$link, "inverse_squared")) "1/mu^2" else family$link
  if (identical(link, "loglog")) {
    return(with_argument(recipe, "family", get(name)(link_named(link)), "given_family"))
  }
  recipe$call$family <- as.call(c(as.name(name), link = link))
  recipe
}

# fixest writes a^b for the combinations of two factors.
with_carets <- function(effects) do.call(substitute, list(effects, list(":" = as.name("^"))))

# With more levels than this, a fit with dummies would take longer than the search.
max_dummies <- 300

with_dummies_for_effects <- function(formula, fit) {
  levels <- sum(vapply(fit$parts$absorb, function(labels) length(unique(labels$values)), 1))
  if (levels > max_dummies) {
    no_refit(
      "the fixed effects have ", levels, " levels, which are too many for dummies. The package ",
      "fixest can absorb them"
    )
  }
  as_factor <- function(term) {
    if (length(term) == 1) return(call("factor", term[[1]]))
    as.call(c(as.name("interaction"), term, drop = TRUE))
  }
  factors <- lapply(label_terms(formula[[3]][[3]], "the fixed effects"), as_factor)
  formula[[3]] <- Reduce(function(a, b) call("+", a, b), factors, formula[[3]][[2]])
  formula
}
