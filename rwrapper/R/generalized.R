# Reading generalized linear models: glm, MASS::glm.nb, and a formula with a `family`.

read_glm <- function(model) {
  if (!isTRUE(model$converged)) {
    abort("This glm fit did not converge, often a sign of separation. Try fewer terms, or `maxit`.")
  }
  frame <- stored_frame(model)
  fit <- glm_parts(stats::terms(model), frame, model$contrasts)
  fit$parts$family <- family_parts(model$family, NULL, estimated = inherits(model, "negbin"))
  as_fitted(fit, model)
}

# Returns the elements of linear_parts(), and the response as glm() reads it. Successes and failures
# become proportions, with their numbers of `trials`.
glm_parts <- function(terms, frame, contrasts) {
  y <- frame[[1]]
  weights <- stats::model.weights(frame)
  if (is_labels(y)) y <- as.integer(factor(y)) > 1
  if (NCOL(y) != 2) {
    return(c(linear_parts(terms, frame, weights, contrasts), list(outcome = as.double(y))))
  }
  if (any(y < 0)) abort("Successes and failures cannot be negative. Correct those rows.")
  trials <- y[, 1] + y[, 2]
  fit <- linear_parts(terms, frame, trials * (weights %or% 1), contrasts)
  fit["weights"] <- list(weights)
  c(fit, list(outcome = y[, 1] / ifelse(trials > 0, trials, 1), trials = trials))
}

check_binomial <- function(y) {
  if (is_labels(y) && length(unique(y)) != 2) {
    abort(
      "A binomial response must have two levels, and this has ", length(unique(y)), ". ",
      "Multinomial and ordinal models cannot be tested; compare one level with the rest."
    )
  }
  if (NCOL(y) > 2) abort("A binomial response has one column, or successes and failures.")
}

# Describes a family for the core. `family` is a name, a family object, or a function that returns
# one.
family_parts <- function(family, link, estimated = FALSE) {
  if (is.null(family)) abort("`link` needs a `family`; for normal errors, that is \"gaussian\".")
  if (is.function(family)) family <- in_words(family(), "Cannot make the `family`")
  if (!inherits(family, "family")) return(simple_options(list(name = family, link = link)))
  if (!is.null(link)) abort("A family object has its own link, so leave `link` out.")
  power <- if (startsWith(family$link, "mu^")) get("lambda", environment(family$linkfun))
  parts <- list(name = family$family, link = power %or% family$link)
  if (parts$name == "quasi") parts$name <- quasi_families[[family$varfun]]
  if (startsWith(parts$name, "Negative Binomial")) {
    parts$name <- "negative_binomial"
    if (!estimated) parts$alpha <- family$variance(1) - 1
  }
  parts
}

quasi_families <- c(
  constant = "gaussian", "mu(1-mu)" = "quasibinomial", mu = "quasipoisson", "mu^2" = "gamma",
  "mu^3" = "inverse_gaussian"
)
