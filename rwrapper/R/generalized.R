# Reading generalized linear models: glm, MASS::glm.nb, and a formula with a `family`.

read_glm <- function(model) {
  if (!isTRUE(model$converged)) {
    abort("This glm fit did not converge, often a sign of separation. Try fewer terms, or `maxit`.")
  }
  frame <- stored_frame(model)
  fit <- glm_parts(stats::terms(model), frame, model$contrasts)
  fit$parts$family <- family_parts(model$family, NULL, inherits(model, "negbin"), fit$outcome)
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
      "For more, use `family = \"ordinal\"` or \"multinomial\"."
    )
  }
  if (NCOL(y) > 2) abort("A binomial response has one column, or successes and failures.")
}

# Describes a family for the core. `family` is a name, a family object, or a function that returns
# one.
family_parts <- function(family, link, estimated = FALSE, response = 1) {
  if (is.null(family)) abort("`link` needs a `family`; for normal errors, that is \"gaussian\".")
  if (is.function(family)) family <- in_words(family(), "Cannot make the `family`")
  if (!inherits(family, "family")) return(simple_options(list(name = family, link = link)))
  if (!is.null(link)) abort("A family object has its own link, so leave `link` out.")
  parts <- list(name = family$family, link = link_of(family))
  if (parts$name == "quasi") return(quasi_parts(parts, family, response))
  if (startsWith(parts$name, "Tweedie")) {
    return(list(name = "tweedie", link = parts$link, power = round(log2(family$variance(2)), 12)))
  }
  if (startsWith(parts$name, "Negative Binomial")) {
    parts$name <- "negative_binomial"
    if (!estimated) parts$alpha <- family$variance(1) - 1
  }
  parts
}

quasi_parts <- function(parts, family, response) {
  # Unlike the gamma and inverse Gaussian families, quasi() allows zeros with their variances.
  has_zeros <- any(family$varfun %in% c("mu^2", "mu^3") & response == 0)
  if (has_zeros || !has_named_variance(family)) {
    return(c(parts, list(variance = own_variance(family))))
  }
  parts$name <- quasi_families[[family$varfun]]
  parts
}

# Returns the name of a family's link, or the exponent of a power link. Its name rounds that.
link_of <- function(family) {
  if (startsWith(family$link, "mu^")) {
    return(if (family$linkfun(1) == 0) "log" else round(log2(family$linkfun(2)), 12))
  }
  if (family$link != "loglog" && is.null(or_null(stats::make.link(family$link)))) {
    unsupported(
      "Cannot test a model with the link \"", family$link, "\". Use one that make.link() or ",
      "power() gives."
    )
  }
  family$link
}

# Returns whether a quasi() family has one of R's own variance functions, and not only its name.
has_named_variance <- function(family) {
  if (!isTRUE(family$varfun %in% names(quasi_families))) return(FALSE)
  named <- do.call(stats::quasi, list(variance = family$varfun))
  identical(deparse(named$variance), deparse(family$variance))
}

# The core calls this at other means than the fitted ones, and for other numbers of rows.
own_variance <- function(family) {
  function(means) {
    variance <- suppressWarnings(family$variance(as.double(means)))
    reversed <- suppressWarnings(family$variance(rev(as.double(means))))
    if (!is.numeric(variance) || !length(variance) %in% c(1, length(means)) ||
          !same_values(variance, rev(reversed))) {
      abort(
        "The variance function of this family must give each row's variance from that row's ",
        "mean alone. Put whatever else it depends on into `weights`."
      )
    }
    array(rep_len(as.double(variance), length(means)))
  }
}

quasi_families <- c(
  constant = "gaussian", "mu(1-mu)" = "quasibinomial", mu = "quasipoisson", "mu^2" = "gamma",
  "mu^3" = "inverse_gaussian"
)
