# Reading the fits of coxph(), clogit(), rms::cph(), survreg() and AER::tobit(). They seldom keep
# their data, so each variable is evaluated again. The core checks the linear predictor.

# The core's names for the distributions of survreg().
survival_families <- c(
  weibull = "weibull", exponential = "weibull", rayleigh = "weibull", lognormal = "lognormal",
  loggaussian = "lognormal", loglogistic = "loglogistic", gaussian = "gaussian",
  logistic = "logistic", extreme = "extreme"
)

read_survival <- function(model) {
  check_survival_terms(model$terms)
  if (isTRUE(model[["fail"]])) abort("This cph fit did not converge. Try fewer terms.")
  formula <- model[["sformula"]] %or% stats::formula(model$terms)
  environment(formula) <- survival_scope(formula, environment(model$terms))
  written <- written_response(model, environment(formula))
  frame <- survival_frame(model, formula, written)
  times <- frame[[1]]
  if (inherits(model, "coxph") && isTRUE(model[["timefix"]])) times <- survival::aeqSurv(times)
  if (startsWith(attr(times, "type"), "m")) refuse_states()
  strata <- strata_in(frame, model)
  fit <- survival_design(model, frame, names(strata))
  fit$outcome <- unclass(times)[, 1]
  fit$fitted <- model$linear.predictors
  fit$parts$survival <- c(
    list(type = attr(times, "type"), columns = take_rows(matrix(times, nrow(times)), fit$keep)),
    survival_options(model)
  )
  in_use <- function(name, x) group_labels(name, x[fit$keep])
  fit$parts$absorb <- unname(Map(in_use, strata, frame[names(strata)]))
  fit$parts <- c(fit$parts, survival_clusters(model, frame, in_use))
  if (!is.null(written)) {
    formula[[2]] <- written
    fit$response <- frame[["(written)"]]
  }
  c(fit, list(formula = formula, dropped = attr(frame, "na.action")))
}

check_survival_terms <- function(formula) {
  called <- setdiff(all.names(formula[[3]]), all.vars(formula[[3]]))
  if ("tt" %in% called) {
    unsupported(
      "A model with tt() cannot be tested. Test it without that term, or with start-stop rows in ",
      "its place."
    )
  }
}

refuse_states <- function() {
  unsupported(
    "Multi-state and competing-risks models cannot be tested. Test one cause at a time, with the ",
    "other events taken as censored."
  )
}

# Returns a child of `scope` with the functions of a formula, in case no package is attached.
survival_scope <- function(formula, scope) {
  names <- c("Surv", "strata", "cluster", "coxph", "pspline", "ridge", "frailty")
  names <- setdiff(names, all.vars(formula))
  functions <- lapply(stats::setNames(nm = names), function(x) getExportedValue("survival", x))
  if (isNamespaceLoaded("rms")) functions <- c(functions, rms_functions(formula))
  is_lacking <- !vapply(names(functions), exists, TRUE, scope, mode = "function")
  list2env(functions[is_lacking], parent = scope)
}

# clogit() and tobit() wrap the user's response in Surv(). Returns it as it was written, or NULL.
written_response <- function(model, scope) {
  if (inherits(model, "clogit")) return(model$terms[[2]][[3]])
  if (inherits(model, "tobit")) or_null(eval(model$call$formula, scope)[[2]])
}

survival_frame <- function(model, formula, written) {
  frame <- model[["model"]]
  if (is.null(frame) || !is.null(written) || !is.null(model$call$cluster)) {
    given <- as.list(model$call)[names(model$call) %in% c("weights", "subset", "cluster", "id")]
    data <- data_in_call(model, environment(formula))
    call <- c(quote(stats::model.frame), formula, given, written = written)
    call <- as.call(c(call, list(data = data, na.action = quote(stats::na.omit))))
    frame <- from_data(eval(call, environment(formula)))
  }
  check_unchanged(nrow(frame) == length(model$linear.predictors))
  frame
}

# Returns the names of the variables in each strata() term, under the names of its column.
strata_in <- function(frame, model) {
  variables <- as.list(attr(attr(frame, "terms"), "variables"))[-1]
  places <- if (inherits(model, "cph")) {
    grep("^(rms::)?strat[(]", names(frame))
  } else {
    attr(model$terms, "specials")$strata
  }
  name_of <- function(call) {
    arguments <- as.list(call)[-1]
    arguments[c("na.group", "shortlabel", "sep")] <- NULL
    paste(vapply(arguments, label_of, ""), collapse = ":")
  }
  stats::setNames(lapply(variables[places], name_of), names(frame)[places])
}

# Returns what linear_parts() does, without any columns for the `strata` or the clusters.
survival_design <- function(model, frame, strata) {
  whole <- terms <- attr(frame, "terms")
  labels <- attr(terms, "term.labels")
  idle <- c(strata, grep("^cluster[(]", labels, value = TRUE))
  # A product with the strata is coded as it is beside their own term.
  interacts <- any(vapply(strata, function(name) sum(attr(terms, "factors")[name, ] > 0) > 1, TRUE))
  if (any(labels %in% idle) && !interacts) {
    kept <- c(attr(terms, "intercept"), setdiff(labels, idle))
    terms <- stats::terms(stats::reformulate(kept, terms[[2]]))
  }
  if (inherits(model, "coxph")) attr(terms, "intercept") <- 1L
  contrasts <- contrasts_in(frame[!names(frame) %in% if (!interacts) strata], model)
  fit <- linear_parts(terms, frame, stats::model.weights(frame), if (length(contrasts)) contrasts)
  columns <- fit$parts$columns
  kept <- !columns$terms %in% idle
  if (!all(kept)) {
    values <- columns$values[, kept, drop = FALSE]
    colnames(values) <- columns$names[kept]
    fit$parts$columns <- matrix_columns(values, columns$factors[kept], columns$terms[kept])
  }
  fit$terms <- whole
  fit
}

survival_options <- function(model) {
  if (inherits(model, "coxph")) return(list(family = "cox", ties = model$method %or% "efron"))
  family <- if (is_string(model$dist)) survival_families[model$dist] else NA
  if (is.na(family)) {
    unsupported(
      "Cannot test a survreg fit with this distribution. Use one of ",
      toString(names(survival_families)), "."
    )
  }
  is_fixed <- nrow(model$var) == length(model$coefficients)
  c(list(family = unname(family)), if (is_fixed) list(scale = unname(model$scale)))
}

# Returns the parts that say whether the fit has a robust variance, and in which clusters.
survival_clusters <- function(model, frame, in_use) {
  is_robust <- !is.null(model[["naive.var"]]) || !is.null(model[["orig.var"]])
  in_terms <- grep("^cluster[(]", names(frame), value = TRUE)
  column <- intersect(c("(cluster)", in_terms, if (is_robust) "(id)"), names(frame))[1]
  if (!is.na(column)) {
    code <- model$call[[gsub("[()]", "", column)]] %or% str2lang(column)[[2]]
    name <- if (is.language(code)) label_of(code) else "the clusters"
    return(list(robust = TRUE, cluster = list(in_use(name, frame[[column]]))))
  }
  c(list(robust = is_robust), refusal = lost_clusters(model, nrow(frame)))
}

is_survival_formula <- function(formula) {
  left <- if (length(formula) == 3) formula[[2]]
  if (is.name(left)) return(inherits(get0(as.character(left), environment(formula)), "Surv"))
  is.call(left) && deparse1(left[[1]]) %in% c("Surv", "survival::Surv")
}

# Fits a formula by coxph() or, if it has a `family`, by survreg().
fit_survival_formula <- function(formula, data, family, weights) {
  if (!requireNamespace("survival", quietly = TRUE)) abort("This needs the R package survival.")
  name <- tolower(sub("-", "", family$name %or% "cox", fixed = TRUE))
  if (!name %in% c("cox", names(survival_families)) || !is.null(family$link)) {
    abort(
      "With Surv(), `family` must be one of cox, ", toString(names(survival_families)),
      ", and there is no `link`."
    )
  }
  if (is_bar(formula[[3]])) {
    abort("A survival model cannot absorb fixed effects after a bar. Use strata(), or factors.")
  }
  check_survival_terms(formula)
  scope <- environment(formula) <- survival_scope(formula, environment(formula))
  check_times(formula, data, is_logged = !name %in% c("cox", "gaussian", "logistic", "extreme"))
  if (is.data.frame(data) && "." %in% all.vars(formula)) {
    others <- data[!names(data) %in% weight_names(weights)]
    formula <- stats::formula(stats::terms(formula, data = others))
  }
  call <- list(quote(survival::coxph), formula = formula, data = data)
  if (name != "cox") call <- c(quote(survival::survreg), call[-1], dist = name)
  if (!is.null(weights)) { # survival refuses a weight of zero, but leaves out one that is missing.
    values <- weight_values(weights, data)
    scope$.case_weights <- replace(values, values == 0, NA)
    call$weights <- quote(.case_weights)
  }
  in_words(suppressWarnings(eval(as.call(call), scope)), "Cannot fit the formula")
}

# Surv() only warns of impossible times and events, and makes them missing.
check_times <- function(formula, data, is_logged) {
  times <- tryCatch(
    in_words(eval(formula[[2]], data, environment(formula)), "Cannot evaluate the formula"),
    warning = function(w) {
      cause <- sub(",? (converted to )?NA.*", "", conditionMessage(w))
      abort(
        "Cannot read ", deparse1(formula[[2]]), ": ", cause, ". Correct or drop those rows. The ",
        "event must be coded 0/1, 1/2 or FALSE/TRUE."
      )
    }
  )
  if (startsWith(attr(times, "type"), "m")) refuse_states()
  count <- sum(unclass(times)[, 1] <= 0, na.rm = TRUE)
  if (is_logged && count) {
    abort(
      "The time is negative or zero in ", count, " rows, and this model is one of its logarithm. ",
      "Correct or drop them; for an interval that starts at zero, give NA as its start."
    )
  }
}
