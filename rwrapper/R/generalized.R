# Reading generalized linear models: glm, MASS::glm.nb, and a formula with a `family`.

read_glm <- function(model) {
  if (!isTRUE(model$converged)) {
    abort("This glm fit did not converge, often a sign of separation. Try fewer terms, or `maxit`.")
  }
  frame <- stored_frame(model)
  fit <- linear_parts(stats::terms(model), frame, unname(model$prior.weights), model$contrasts)
  fit$parts$family <- family_parts(model$family, NULL, estimated = inherits(model, "negbin"))
  fit$outcome <- glm_response(frame[[1]], NULL)$response
  as_fitted(fit, model)
}

# Returns the response and the weights as glm() reads them. Successes and failures become
# proportions, and the weights are multiplied by the numbers of trials.
glm_response <- function(y, weights) {
  if (is_labels(y)) y <- as.integer(factor(y)) > 1
  if (NCOL(y) != 2) return(list(response = as.double(y), weights = weights))
  if (any(y < 0)) abort("Successes and failures cannot be negative. Correct those rows.")
  trials <- y[, 1] + y[, 2]
  list(response = y[, 1] / ifelse(trials > 0, trials, 1), weights = trials * (weights %or% 1))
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
