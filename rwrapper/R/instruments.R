# Reading fits with instruments. Each is first read as a linear model that has the regressors and
# the instruments as its terms. The core then takes the excluded instruments out of the design.

# Reads a fit by the function ivreg() of either package, AER or ivreg.
read_ivreg <- function(model) {
  terms <- model$terms
  frame <- model[["model"]] %or%
    abort("This fit has no copy of its data; fit it again with `model = TRUE`.")
  if (is_labels(frame[[1]])) abort("The response must be numeric, not a factor or text.")
  contrasts <- do.call(c, unname(model$contrasts))
  contrasts <- contrasts[!duplicated(names(contrasts))]
  fit <- linear_parts(attr(frame, "terms"), frame, model$weights, contrasts)
  # Some versions leave the offset out of their fitted values.
  design <- stats::model.matrix(terms$regressors, frame, model$contrasts$regressors)
  estimates <- replace(model$coefficients, is.na(model$coefficients), 0)
  fit$fitted <- drop(design %*% estimates) + (stats::model.offset(frame) %or% 0)
  fit <- c(fit, list(formula = stats::formula(fit$terms), dropped = model$na.action))
  if (is.null(terms$instruments)) return(fit)
  with_instruments(fit, terms$regressors, terms$instruments, model$formula)
}

# Adds the instruments of a formula `y ~ regressors | instruments`, if it has two parts. A dot in
# the second part stands for the first.
with_two_parts <- function(fit, formula) {
  parts <- split_call(formula[[3]], "|")
  if (length(parts) == 1) return(fit)
  sides <- lapply(parts, one_sided)
  if ("." %in% all.vars(parts[[1]])) {
    abort("Cannot test a fit with instruments whose regressors are a dot. Name each of them.")
  }
  fit$formula <- stats::formula(fit$terms)
  with_instruments(fit, sides[[1]], stats::update(sides[[1]], sides[[2]]), formula)
}

one_sided <- function(terms) eval(call("~", terms))

# Names the columns that are only among the `regressors`, and those that are only among the
# `instruments`. Both are formulas, and `written` is the whole formula as the fit's library has it.
with_instruments <- function(fit, regressors, instruments, written) {
  sides <- lapply(list(regressors, instruments), stats::terms)
  if (attr(sides[[1]], "intercept") != attr(sides[[2]], "intercept")) {
    abort(
      "A model with instruments cannot be tested without an intercept. Add one, both to its terms ",
      "and to its instruments."
    )
  }
  columns <- fit$parts$columns
  labels <- lapply(sides, function(terms) c("1", sorted_terms(attr(terms, "term.labels"))))
  is_in <- lapply(labels, function(side) sorted_terms(columns$terms) %in% side)
  names <- sub(".*__CLEAN__", "", columns$names) # The prefix is that of fixest's i().
  fit$parts$instruments <- list(
    endogenous = as.list(names[!is_in[[2]]]), excluded = as.list(names[!is_in[[1]]])
  )
  fit$description <- deparse1(written)
  fit
}

# Gives a:b and b:a one spelling.
sorted_terms <- function(labels) {
  sorted <- function(label) sort(vapply(split_call(str2lang(label), ":"), deparse1, ""))
  vapply(labels, function(label) paste(sorted(label), collapse = ":"), "", USE.NAMES = FALSE)
}

# Returns the exogenous terms of a fixest fit with the `sides` of its formula for instruments.
with_fixest_sides <- function(model, sides) {
  formula <- model$fml_all$linear
  for (side in sides) formula[[3]] <- call("+", formula[[3]], model$fml_all$iv[[side]])
  formula
}

has_fixest_instruments <- function(model) !is.null(model$fml_all$iv) && !isTRUE(model$iv_stage == 1)

# The two packages give their fits the same class, but only ivreg's record their method.
adjust_ivreg <- function(recipe, fit) {
  fitter <- if (is.null(fit$model[["method"]])) "AER::ivreg" else "ivreg::ivreg"
  recipe$call <- calling(fitter, recipe$call, recipe$scope)
  recipe$call$instruments <- NULL
  recipe
}
