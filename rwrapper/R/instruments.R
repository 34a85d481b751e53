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

# R reads `y ~ x | firm | d ~ z` as a formula whose left side is the formula `y ~ x | firm | d`.
has_inner_tilde <- function(model) {
  inherits(model, "formula") && length(model) == 3 && function_name(model[[2]]) == "~"
}

# Reads a formula with instruments, which is written as in fixest. The core fits it.
read_two_stages <- function(formula, data, family, weights, quantile) {
  stages <- split_stages(formula)
  if (!is.null(quantile) || is_survival_formula(stages$joined) || is_category_family(family)) {
    abort("Only a least-squares model can have instruments.")
  }
  fit <- read_formula(fit_formula(stages$joined, data, by_core = TRUE), data, family, weights)
  fit <- with_instruments(fit, one_sided(stages$regressors), one_sided(stages$instruments), formula)
  if (!length(fit$parts$instruments$endogenous)) {
    abort(
      "Every endogenous term of this formula is also an instrument or an exogenous covariate. ",
      "Write it only on the left of the second tilde."
    )
  }
  fit
}

# Returns the code of all the `regressors` and of all the `instruments`, and a formula without a
# second tilde in which their terms are `joined`.
split_stages <- function(formula) {
  first <- formula[[2]]
  parts <- split_call(first[[length(first)]], "|")
  is_whole <- length(first) == 3 && length(parts) %in% 2:3 && !is_bar(formula[[3]])
  if (!is_whole || sum(all.names(formula) == "~") > 2 || "." %in% all.vars(formula)) {
    refuse_stages(formula)
  }
  plus <- function(left, right) Reduce(function(a, b) call("+", a, b), split_call(right, "+"), left)
  regressors <- plus(parts[[1]], parts[[length(parts)]])
  right <- plus(regressors, formula[[3]])
  if (length(parts) == 3 && !identical(parts[[2]], 0)) right <- call("|", right, parts[[2]])
  joined <- stats::as.formula(call("~", first[[2]], right), environment(formula))
  list(joined = joined, regressors = regressors, instruments = plus(parts[[1]], formula[[3]]))
}

refuse_stages <- function(formula) {
  unsupported(
    "Cannot read the instruments of ", deparse1(formula), ". Name each term, as in ",
    "y ~ x | d ~ z, or with fixed effects y ~ x | firm | d ~ z. Or pass a fit from ivreg(), ",
    "iv_robust(), plm() or feols()."
  )
}

# Warns of `y ~ x + d | x + z`, in which ivreg() would find instruments and we find fixed effects.
warn_of_two_parts <- function(formula) {
  sides <- lapply(split_call(formula[[3]], "|"), function(side) {
    vapply(split_call(side, "+"), deparse1, "")
  })
  if (length(sides) < 2) return(invisible())
  shared <- intersect(sides[[1]], sides[[2]])
  if (length(shared) && all(lengths(sides) > length(shared))) {
    caution(
      "The terms after the bar are taken as fixed effects, which absorb ", toString(shared),
      ". If you mean them as instruments, write the formula as in y ~ x | d ~ z."
    )
  }
}

# Returns the call that fits a formula with instruments: by fixest if it is `absorbing` any fixed
# effects, and otherwise by AER, with dummies for them.
two_stage_call <- function(formula, fit, absorbing = requireNamespace("fixest", quietly = TRUE)) {
  stages <- split_stages(formula)
  own <- stages$joined
  if (absorbing) {
    if (is_bar(own[[3]])) formula[[2]][[3]][[2]][[3]] <- with_carets(own[[3]][[3]])
    return(as.call(list(quote(fixest::feols), formula, vcov = "iid", notes = FALSE)))
  }
  with_dummies <- function(side) {
    if (!is_bar(own[[3]])) return(side)
    own[[3]][[2]] <- side
    with_dummies_for_effects(own, fit)[[3]]
  }
  own[[3]] <- call("|", with_dummies(stages$regressors), with_dummies(stages$instruments))
  as.call(list(quote(AER::ivreg), own))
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
