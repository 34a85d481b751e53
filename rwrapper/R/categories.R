# Reading the fits of polr(), svyolr(), clm(), clm2(), lrm(), orm() and multinom(). The core checks
# its refit by the probability that each fit gives to every row's own category.

ordinal_links <- c(
  logistic = "logit", logit = "logit", probit = "probit", cloglog = "cloglog", loglog = "loglog",
  cauchit = "cauchit"
)

ordinal_link <- function(name) {
  if (!is_string(name) || is.na(ordinal_links[name])) {
    unsupported(
      "Cannot test an ordinal model with the link \"", toString(name), "\". Use one of ",
      toString(unique(ordinal_links)), "."
    )
  }
  ordinal_links[[name]]
}

# Returns what linear_parts() does, with the categories of the response and any `options`.
category_parts <- function(terms, frame, contrasts, family, options = list(), y = frame[[1]]) {
  if (family == "ordinal") attr(terms, "intercept") <- 1L
  fit <- linear_parts(terms, frame, stats::model.weights(frame), contrasts_for(terms, contrasts))
  categories <- as.factor(y)
  described <- list(family = family, levels = array(levels(categories)))
  if (is.ordered(y)) described$is_ordered <- TRUE
  fit$parts$categories <- c(described, options)
  fit$outcome <- as.integer(categories)
  c(fit, list(formula = stats::formula(terms), dropped = attr(frame, "na.action")))
}

contrasts_for <- function(terms, contrasts) {
  used <- intersect(names(contrasts), rownames(attr(terms, "factors")))
  if (length(used)) contrasts[used]
}

# Returns each row's probability of its own category, from a matrix with a named column for each.
own_chances <- function(chances, fit) {
  check_unchanged(nrow(chances) == fit$size)
  columns <- match(fit$parts$categories$levels, colnames(chances))[fit$outcome]
  chances[cbind(seq_len(fit$size), columns)]
}

# Returns the stored model frame, or evaluates it again.
category_frame <- function(model, terms = model$terms) {
  if (!is.null(model[["model"]])) return(model[["model"]])
  given <- as.list(model$call)[names(model$call) %in% c("weights", "subset")]
  data <- data_in_call(model, environment(terms))
  call <- c(quote(stats::model.frame), terms, given, list(data = data))
  from_data(eval(as.call(c(call, na.action = quote(stats::na.omit))), environment(terms)))
}

read_polr <- function(model) {
  options <- list(link = ordinal_link(model$method))
  fit <- category_parts(model$terms, category_frame(model), model$contrasts, "ordinal", options)
  c(fit, list(fitted = own_chances(model$fitted.values, fit)))
}

# The fit keeps neither its design nor its data, and leaves any offset out of its fitted values.
read_svyolr <- function(model) {
  call <- match.call(survey::svyolr, model$call)
  design <- evaluate_again(call$design, NULL, environment(model$terms))
  if (!is.list(design)) {
    abort("The design of this svyolr fit, ", deparse1(call$design), ", cannot be found.")
  }
  if (!inherits(design, "survey.design2")) refuse_design(class(design)[1])
  frame <- from_data(frame_with(model$terms, design$variables, list(weights = 1 / design$prob)))
  link <- ordinal_link(model$method)
  # Some versions of svyolr() give this name to the mirror image of that link.
  if (link == "cloglog" && !has_cloglog_chances(model)) link <- "loglog"
  fit <- category_parts(model$terms, frame, model$contrasts, "ordinal", list(link = link))
  columns <- fit$parts$columns$values[, names(model$coefficients), drop = FALSE]
  index <- as.double(columns %*% model$coefficients) + as.double(fit$parts$offset %or% 0)
  fit$fitted <- rep(NA_real_, fit$size)
  fit$fitted[fit$keep] <- between_thresholds(model$zeta, index, fit$outcome[fit$keep], link)
  c(with_design(fit, design), list(call = list(data = design$variables)))
}

has_cloglog_chances <- function(model) {
  below <- cumsum(model$fitted.values[1, ])[1:2]
  abs(diff(log(-log1p(-below))) - diff(model$zeta[1:2])) < 1e-6
}

between_thresholds <- function(thresholds, index, codes, link) {
  below <- switch(link,
    logit = stats::plogis, probit = stats::pnorm, cauchit = stats::pcauchy,
    cloglog = function(z) -expm1(-exp(z)), loglog = function(z) exp(-exp(-z))
  )
  ends <- unname(c(-Inf, thresholds, Inf))
  below(ends[codes + 1] - index) - below(ends[codes] - index)
}

# rms models the probability of lying above a threshold, so its two log-log links change places.
read_rms_ordinal <- function(model, frame, formula) {
  link <- ordinal_link(if (inherits(model, "orm")) model$family else "logit")
  link <- switch(link, loglog = "cloglog", cloglog = "loglog", link)
  y <- frame[[1]]
  if (is.numeric(y)) { # It takes numbers that differ only by rounding error as one category.
    values <- model[["yunique"]] %or% sort(unique(y))
    y <- factor(findInterval(y, values[-1] - diff(values) / 2), seq_along(values) - 1)
    levels(y) <- make.unique(as.character(values))
    y <- as.ordered(y)
  }
  fit <- category_parts(attr(frame, "terms"), frame, NULL, "ordinal", list(link = link), y)
  check_unchanged(length(fit$parts$categories$levels) == model$non.slopes + 1)
  intercepts <- model$coefficients[seq_len(model$non.slopes)]
  index <- as.double(model$linear.predictors) - intercepts[[model[["interceptRef"]] %or% 1]]
  # Some versions leave the offset out of the linear predictor.
  options <- lapply(list(0, stats::model.offset(frame) %or% 0), function(offset) {
    between_thresholds(-intercepts, index + offset, fit$outcome, link)
  })
  fit$fitted <- options[[which.max(vapply(options, function(p) sum(log(p)), 1))]]
  if (!is.null(model[["orig.var"]])) fit$parts$robust <- TRUE
  fit$parts$refusal <- lost_clusters(model, fit$size)
  fit$formula <- formula
  fit
}

read_clm <- function(model) {
  frame <- model[["model"]]
  if (is.null(frame)) frame <- category_frame(model, stats::terms(model$formulas$fullForm))
  parts <- list(location = model$terms, nominal = model$nom.terms, scale = model$S.terms)
  contrasts <- c(model$contrasts, model$nom.contrasts, model$S.contrasts)
  read_cumulative(model, frame, parts, contrasts, if (model$threshold != "flexible") model$tJac)
}

# A clm2 fit has a model frame for each of its formulas.
read_clm2 <- function(model) {
  frames <- Filter(is.data.frame, unclass(model)[c("location", "nominal", "scale")])
  if (is.null(frames$location)) abort("This clm2 fit keeps no data. Fit it with `model = TRUE`.")
  frame <- frames$location
  for (other in frames[-1]) {
    check_unchanged(nrow(other) == nrow(frame))
    frame[setdiff(names(other), names(frame))] <- other[setdiff(names(other), names(frame))]
  }
  count <- length(model$lev) - 1
  places <- seq_len(count) - (count + 1) / 2
  distances <- unique(abs(places[places != 0]))
  spacing <- switch(model$threshold,
    flexible = NULL,
    equidistant = cbind(1, places),
    symmetric = cbind(1, outer(abs(places), distances, "==") * sign(places))
  )
  read_cumulative(model, frame, lapply(frames, attr, "terms"), model$contrasts, spacing)
}

# `formulas` holds the terms of the location, and any of the nominal effects and of the scale. The
# core takes the mean of each nominal effect as a part of the location.
read_cumulative <- function(model, frame, formulas, contrasts, spacing) {
  if (model$threshold == "symmetric2") {
    unsupported(
      "Cannot test thresholds that are symmetric around zero: the model then has no intercept. ",
      "Use threshold = \"symmetric\"."
    )
  }
  labels <- lapply(formulas, attr, "term.labels")
  own <- stats::formula(formulas$location)
  whole <- own
  for (label in labels$nominal) whole[[3]] <- call("+", whole[[3]], str2lang(label))
  terms <- stats::terms(whole)
  # model.offset() would read that of the scale too.
  located <- structure(frame, terms = in_frame(terms, frame))
  options <- list(link = ordinal_link(model$link), spacing = spacing, has_nominal_terms = TRUE)
  fit <- category_parts(terms, located, contrasts, "ordinal", options)
  for (part in intersect(c("nominal", "scale"), names(Filter(length, labels)))) {
    of_part <- formulas[[part]]
    design <- stats::model.matrix(of_part, frame, contrasts_for(of_part, contrasts))
    fit$parts$categories[[part]] <- design_columns(design, of_part, frame, fit$keep)
    fit$parts$categories[[paste0(part, "_terms")]] <- paste(labels[[part]], collapse = " + ")
  }
  if (!is.null(attr(formulas$scale, "offset"))) {
    offset <- stats::model.offset(structure(frame, terms = in_frame(formulas$scale, frame)))
    fit$parts$categories$scale_offset <- array(as.double(offset[fit$keep]))
  }
  fit$fitted <- model$fitted.values
  if (length(fit$fitted) < fit$size) fit$fitted <- fit$fitted[match(seq_len(fit$size), fit$keep)]
  fit$terms <- if (inherits(model, "clm")) attr(frame, "terms") else terms
  fit$formula <- own
  fit
}

# Returns `terms` with the positions of its offsets among the columns of a larger `frame`.
in_frame <- function(terms, frame) {
  variables <- vapply(as.list(attr(terms, "variables"))[-1], deparse1, "")
  offsets <- match(variables[attr(terms, "offset")], names(frame))
  structure(terms, offset = if (length(offsets)) offsets)
}

read_multinom <- function(model) {
  if (any(model$decay != 0)) unsupported("Cannot test a penalised fit. Fit it without `decay`.")
  if (isTRUE(model$censored)) unsupported("Cannot test a multinom fit with `censored = TRUE`.")
  if (!identical(as.double(evaluate_again(model$call$summ, NULL, globalenv()) %or% 0), 0)) {
    unsupported("Cannot test a multinom fit whose rows `summ` has merged. Fit it without.")
  }
  frame <- category_frame(model)
  y <- frame[[1]]
  offsets <- stats::model.offset(frame)
  attr(attr(frame, "terms"), "offset") <- NULL
  chances <- model$fitted.values
  if (ncol(chances) == 1) chances <- cbind(1 - chances, chances)
  if (is.matrix(y)) { # The core makes a row of each count, so only the levels matter here.
    names <- colnames(y) %or% character(ncol(y))
    names <- make.unique(ifelse(nzchar(names), names, as.character(seq_along(names))))
    y <- factor(rep(names[1], nrow(y)), names)
  }
  fit <- category_parts(model$terms, frame, model$contrasts, "multinomial", y = factor_of(y, model))
  colnames(chances) <- fit$parts$categories$levels
  fit$fitted <- own_chances(chances, fit)
  in_use <- function(x) matrix(as.double(take_rows(x, fit$keep)), length(fit$keep))
  if (!is.null(offsets)) {
    fit$parts$categories$offsets <- in_use(if (NCOL(offsets) == 1) cbind(0, offsets) else offsets)
  }
  if (is.matrix(frame[[1]])) {
    fit$parts$categories[c("counts", "chances")] <- lapply(list(frame[[1]], chances), in_use)
  }
  fit
}

# multinom() leaves out a level that has no rows.
factor_of <- function(y, model) if (length(model$lev)) factor(y, model$lev) else y

is_category_family <- function(family) isTRUE(tolower(family$name) %in% c("ordinal", "multinomial"))

# Fits a formula by clm() or by multinom().
fit_category_formula <- function(formula, data, family, weights) {
  is_ordinal <- tolower(family$name) == "ordinal"
  package <- if (is_ordinal) "ordinal" else "nnet"
  if (!requireNamespace(package, quietly = TRUE)) abort("This needs the R package ", package, ".")
  if (length(formula) != 3 || is_bar(formula[[3]])) {
    abort("The formula must have the form y ~ x1 + x2. Add any fixed effects as factors.")
  }
  if (is.data.frame(data) && "." %in% all.vars(formula)) {
    others <- data[!names(data) %in% weight_names(weights)]
    formula <- stats::formula(stats::terms(formula, data = others))
  }
  scope <- environment(formula) <- new.env(parent = environment(formula))
  call <- if (is_ordinal) {
    ordinal_call(formula, data, family$link)
  } else {
    multinomial_call(formula, data, family$link)
  }
  call$data <- data
  if (!is.null(weights)) {
    scope$.case_weights <- weight_values(weights, data)
    call$weights <- quote(.case_weights)
  }
  in_words(suppressWarnings(eval(call, scope)), "Cannot fit the formula")
}

multinomial_call <- function(formula, data, link) {
  if (!is.null(link) && !identical(tolower(link), "logit")) {
    abort("A multinomial model has only the logit link. Leave `link` out.")
  }
  checked_frame(formula, data)
  options <- list(trace = FALSE, maxit = 10000, reltol = 1e-12, MaxNWts = 1e5, model = TRUE)
  as.call(c(quote(nnet::multinom), formula = formula, options))
}

ordinal_call <- function(formula, data, link) {
  terms <- split_call(formula[[3]], "+")
  is_nominal <- vapply(terms, function(x) is.call(x) && identical(x[[1]], quote(nominal)), TRUE)
  total <- function(terms) Reduce(function(a, b) call("+", a, b), terms) %or% 1
  call <- as.call(list(quote(ordinal::clm), link = ordinal_link(tolower(link %or% "logit"))))
  if (any(is_nominal)) {
    nominal <- do.call(c, lapply(terms[is_nominal], function(x) as.list(x)[-1]))
    call$nominal <- stats::as.formula(call("~", total(nominal)), environment(formula))
    formula[[3]] <- total(terms[!is_nominal])
  }
  y <- checked_frame(formula, data)[[1]]
  if (NCOL(y) != 1) abort("The response must be one column, which holds each row's category.")
  numbers <- suppressWarnings(as.double(levels(factor(y))))
  if (!is.ordered(y) && !is.logical(y) && (anyNA(numbers) || is.unsorted(numbers))) {
    abort(
      "An ordinal model needs the order of the categories of ", deparse1(formula[[2]]), ", and ",
      "does not guess it. Code them as numbers, or list them from the lowest to the highest in ",
      "ordered(values, levels). If they have no order, use `family = \"multinomial\"`."
    )
  }
  if (!is.factor(y)) formula[[2]] <- call("ordered", formula[[2]])
  call$formula <- formula
  call
}

# ---- Refits ----

has_new_nominal <- function(fit, change) {
  (change$nominal %or% "") != (fit$parts$categories$nominal_terms %or% "")
}

with_nominal <- function(recipe, fit, change) {
  if (!has_new_nominal(fit, change)) return(recipe)
  recipe$call$nominal <- stats::as.formula(str2lang(paste("~", change$nominal)), recipe$scope)
  recipe
}

# multinom() prints its progress, and by default stops long before a curve has been fitted.
adjust_multinom <- function(recipe, fit) {
  recipe$call[c("trace", "maxit", "reltol", "MaxNWts")] <- list(FALSE, 10000, 1e-12, 1e5)
  recipe
}
