# Reading coxph() and survreg() fits with pspline(), ridge() or frailty().
#
# The fit is first read as if those terms were their arguments, and each spline then gets its basis.
# The estimated frailties become an offset, and their groups become the clusters.

read_penalised_survival <- function(model) {
  check_survival_terms(model$terms)
  penalised <- lapply(names(model$pterms)[model$pterms > 0], penalised_term, model)
  kinds <- vapply(penalised, `[[`, "", "kind")
  if (sum(kinds == "frailty") > inherits(model, "coxph")) {
    unsupported("Only one frailty can be tested, in a Cox model. Put cluster() in its place.")
  }
  fit <- read_survival(with_plain_terms(model, penalised))
  formula <- stats::formula(model$terms)
  environment(formula) <- survival_scope(formula, environment(model$terms))
  fit$formula <- formula
  if (!is.null(model[["y"]]) && inherits(model, "coxph")) {
    check_unchanged(same_values(model$y[fit$keep, ], fit$parts$survival$columns))
  }
  smooths <- lapply(penalised[kinds == "pspline"], describe_pspline, fit$frame)
  # The argument of a spline is no column, unless the formula also has it as a term.
  arguments <- unlist(lapply(smooths, `[[`, "arguments"))
  own <- fit$parts$columns
  own <- select_columns(own, which(!own$terms %in% setdiff(arguments, names(model$pterms))))
  fit$parts$columns <- own
  of_ridges <- unlist(lapply(penalised[kinds == "ridge"], `[[`, "coefficients"))
  coefficients <- stats::setNames(c(of_ridges, stats::coef(model))[own$names], own$names)
  fit <- with_smooths(fit, smooths, coefficients, fit$frame, if (length(smooths)) "pspline" else "")
  rest <- fit$fitted[fit$keep] - fit$parts$penalised$index - (fit$parts$offset %or% 0)
  if (any(kinds == "frailty")) return(with_frailty(fit, rest, penalised[kinds == "frailty"][[1]]))
  is_same <- diff(range(rest)) <= 1e-6 * (1 + diff(range(fit$fitted)))
  if (!is_same && anyNA(stats::coef(model))) {
    abort("This fit did not converge, and lacks some estimates. Try a smaller `df`.")
  }
  check_unchanged(is_same)
  fit
}

# Returns the `kind` of a penalised term, its `call`, the code of its `arguments`, and more.
penalised_term <- function(label, model) {
  call <- str2lang(label)
  name <- sub("^survival::", "", deparse1(call[[1]]))
  kind <- sub("[.].*", "", name)
  if (!kind %in% c("pspline", "ridge", "frailty")) {
    unsupported("Cannot test a model with the penalised term ", label, ". Fit it without that.")
  }
  matched <- match.call(getExportedValue("survival", name), call, expand.dots = FALSE)
  arguments <- if (kind == "ridge") as.list(matched$...) else list(matched$x)
  coefficients <- stats::coef(model)[model$assign2[[label]]]
  if (kind == "ridge") {
    if (length(coefficients) != length(arguments)) {
      unsupported("Cannot test a ridge() of a matrix. Name each column in it, as in ridge(a, b).")
    }
    names(coefficients) <- vapply(arguments, label_of, "")
  }
  places <- match(label, vapply(as.list(attr(model$terms, "variables"))[-1], deparse1, ""))
  list(
    kind = kind, label = label, call = call, matched = matched, arguments = arguments,
    coefficients = coefficients, with_knots = attr(model$terms, "predvars")[[places + 1]],
    scope = environment(model$terms)
  )
}

with_plain_terms <- function(model, penalised) {
  formula <- stats::formula(model$terms)
  plain <- function(call) {
    for (term in penalised) {
      if (!identical(call, term$call)) next
      if (term$kind == "frailty") return(call("cluster", term$arguments[[1]]))
      return(Reduce(function(a, b) call("+", a, b), lapply(term$arguments, as_term)))
    }
    if (function_name(call) %in% c("+", "-", "(")) call[-1] <- lapply(call[-1], plain)
    call
  }
  formula[[3]] <- plain(formula[[3]])
  model$terms <- stats::terms(formula, specials = c("strata", "cluster"))
  model["model"] <- list(NULL)
  model
}

# In a formula, arithmetic must be protected.
as_term <- function(code) {
  if (function_name(code) %in% c("+", "-", "*", "/", "^", "(")) call("I", code) else code
}

describe_pspline <- function(term, frame) {
  label <- label_of(as_term(term$arguments[[1]]))
  x <- frame[[label]]
  call <- match.call(survival::pspline, term$with_knots)
  call[[1]] <- quote(survival::pspline)
  call$x <- as.double(x)
  values <- from_data(eval(call, term$scope))
  check_unchanged(ncol(values) == length(term$coefficients))
  list(
    code = term$label, values = matrix(values, nrow(values)), coefficients = term$coefficients,
    size = ncol(values), arguments = label, variables = stats::setNames(list(x), label),
    larger = vapply(c(2, 4), larger_pspline, "", term, attr(values, "nterm"))
  )
}

# By default the number of splines follows `df`, which also lets the curve use them.
larger_pspline <- function(ratio, term, count) {
  call <- term$matched
  names(call)[names(call) == "x"] <- ""
  df <- if (is.null(call$theta) && is.null(call$method)) eval(call$df %or% 4, term$scope) else 0
  if (df > 0) call$df <- ratio * df
  if (df == 0 || !is.null(call$nterm)) call$nterm <- ratio * count
  deparse1(call)
}

# With fewer groups there is no test by clusters.
min_clusters <- 10

# `frailties` holds what the fit's linear predictor has beyond its columns and its offset. A few
# groups get a coefficient each.
with_frailty <- function(fit, frailties, term) {
  name <- label_of(term$arguments[[1]])
  groups <- factor(fit$frame[[deparse1(call("cluster", term$arguments[[1]]))]][fit$keep])
  check_unchanged(max(abs(frailties - stats::ave(frailties, groups))) <= 1e-6)
  if (nlevels(groups) >= min_clusters) {
    fit$parts$offset <- array(frailties + (fit$parts$offset %or% 0))
    fit$parts$penalised$frailty <- name
    return(fit)
  }
  if (is.null(fit$call$cluster)) fit$parts[c("cluster", "robust")] <- NULL
  dummies <- outer(as.integer(groups), seq_len(nlevels(groups))[-1], "==")
  colnames(dummies) <- paste0(name, levels(groups)[-1])
  own <- fit$parts$penalised$columns
  labels <- rep(term$label, ncol(dummies))
  fit$parts$penalised$columns <- matrix_columns(
    cbind(own$values, dummies), c(own$factors, labels), c(own$terms, labels)
  )
  effects <- tapply(frailties, groups, mean)
  estimates <- c(fit$parts$params$values, effects[-1] - effects[1])
  fit$parts$params <- estimates_of(stats::setNames(estimates, fit$parts$penalised$columns$names))
  smooth <- list(code = term$label, size = ncol(dummies))
  fit$parts$penalised$smooths <- c(fit$parts$penalised$smooths, list(smooth_for_core(smooth)))
  fit
}
