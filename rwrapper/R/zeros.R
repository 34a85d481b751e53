# Reading zero-inflated and hurdle fits: pscl::zeroinfl and hurdle, and those of glmmTMB.
#
# The formula of each is sent as pscl writes it, y ~ count | zero. The core's `columns` are those of
# all the parts, and `zeros` describes the distribution and each of its `predictors`.

count_names <- c(poisson = "Poisson", geometric = "geometric", negbin = "negative binomial")

read_pscl <- function(model) {
  if (is.null(model[["model"]])) {
    abort("This fit keeps no data. Fit it again without `model = FALSE`.")
  }
  frame <- model$model
  is_hurdle <- inherits(model, "hurdle")
  dist <- if (is_hurdle) model$dist else list(count = model$dist, zero = "binomial")
  fit <- frame_parts(frame)
  part <- function(name) {
    terms <- model$terms[[name]]
    design <- stats::model.matrix(terms, frame, model$contrasts[[name]])
    predictor_parts(fit, terms, design, model$coefficients[[name]], model$offset[[name]])
  }
  theta <- function(name) {
    if (dist[[name]] != "negbin") return(NULL)
    list(estimates = array(log(model$theta[[if (is_hurdle) name else 1]])))
  }
  zeros <- list(
    counts = count_names[[dist$count]], is_hurdle = is_hurdle, models_zeros = !is_hurdle,
    link = if (dist$zero == "binomial") model$link,
    zero_counts = if (dist$zero != "binomial") count_names[[dist$zero]],
    predictors = list(
      count = part("count"), zero = part("zero"), theta = theta("count"), zero_theta = theta("zero")
    )
  )
  fit$fitted <- model$fitted.values
  sides <- lapply(c("count", "zero"), function(name) written_terms(model$terms[[name]], model))
  with_zeros(fit, zeros, model$terms$full, sides)
}

# Returns the right side of one part, with any dot written out.
written_terms <- function(terms, model) {
  right <- terms[[length(terms)]]
  if (!"." %in% all.vars(model$formula)) return(right)
  offsets <- vapply(as.list(attr(terms, "variables"))[attr(terms, "offset") + 1], deparse1, "")
  labels <- c(attr(terms, "term.labels"), offsets)
  stats::reformulate(if (length(labels)) labels else "1", intercept = attr(terms, "intercept"))[[2]]
}

# Returns the elements of a fit that its model frame gives.
frame_parts <- function(frame) {
  weights <- stats::model.weights(frame)
  list(
    parts = list(), frame = frame, size = nrow(frame), keep = positive_rows(weights, nrow(frame)),
    weights = weights, labels = attr(frame, "row.names"), response = response_of(frame),
    terms = attr(frame, "terms"), dropped = attr(frame, "na.action")
  )
}

# Describes one linear predictor. A column without an estimate is zero, so the core drops it too.
predictor_parts <- function(fit, terms, design, estimates, offset) {
  columns <- design_columns(design, terms, fit$frame, fit$keep)
  estimates <- unname(estimates[colnames(design)])
  columns$values[, is.na(estimates)] <- 0
  list(
    columns = columns, estimates = array(replace(estimates, is.na(estimates), 0)),
    offset = if (length(offset)) array(as.double(offset[fit$keep]))
  )
}

# Completes a fit. `sides` holds the right side of each part, and `whole` is a formula of them all.
with_zeros <- function(fit, zeros, whole, sides) {
  designs <- Filter(length, lapply(zeros$predictors, `[[`, "columns"))
  field <- function(name) unlist(lapply(designs, `[[`, name), use.names = FALSE)
  values <- do.call(cbind, unname(lapply(designs, `[[`, "values")))
  all <- matrix_columns(values, field("factors"), field("terms"))
  fit$parts$columns <- select_columns(all, !duplicated(field("names")))
  fit$inputs <- fit$parts$columns$values
  zeros$predictors <- Filter(length, zeros$predictors)
  fit$parts$zeros <- zeros
  right <- Reduce(function(count, zero) call("|", count, zero), sides)
  fit$formula <- stats::as.formula(call("~", whole[[2]], right), environment(whole))
  fit
}

# For each of glmmTMB's families that can have a zero part, the power of the mean in its variance.
tmb_powers <- c(poisson = 0, nbinom1 = 1, nbinom2 = 2)

has_zero_part <- function(model) {
  has_formula <- length(glmmTMB::fixef(model)$zi) || length(model$modelInfo$reTrms$zi$cnms)
  has_formula || startsWith(stats::family(model)$family, "truncated_")
}

read_tmb_zeros <- function(model) {
  family <- stats::family(model)
  power <- unname(tmb_powers[sub("^truncated_", "", family$family)])
  if (is.na(power) || family$link != "log" || length(model$modelInfo$reTrms$disp$cnms)) {
    unsupported(
      "A glmmTMB fit with a `ziformula` or a truncated family can be tested only if its family is ",
      "poisson, nbinom1 or nbinom2, truncated or not, with the log link and no random effects in ",
      "`dispformula`. This one is ", family$family, " with the ", family$link, " link."
    )
  }
  check_tmb_converged(model)
  fit <- frame_parts(stats::model.frame(model))
  formulas <- model$modelInfo$allForm
  has_zeros <- length(glmmTMB::fixef(model)$zi) > 0
  predictors <- list(
    count = tmb_predictor(model, fit, "cond"),
    zero = if (has_zeros) tmb_predictor(model, fit, "zi"),
    theta = if (power) tmb_theta(tmb_predictor(model, fit, "disp"), power)
  )
  zeros <- list(
    counts = count_names[[if (power) "negbin" else "poisson"]], power = if (power) power,
    is_hurdle = startsWith(family$family, "truncated_"), models_zeros = TRUE,
    link = if (has_zeros) "logit", predictors = predictors, argument = "ziformula"
  )
  sides <- c(formulas$formula[[3]], if (has_zeros) tmb_formula(model, formulas$ziformula)[[2]])
  with_zeros(fit, zeros, stats::formula(model), sides)
}

# In `ziformula`, a dot stands for the terms of the count part without its offsets.
tmb_formula <- function(model, formula) {
  if (!identical(formula[[length(formula)]], quote(.))) return(formula)
  terms <- split_call(model$modelInfo$allForm$formula[[3]], "+")
  terms <- Filter(function(term) !startsWith(deparse1(term), "offset("), terms)
  formula[[2]] <- Reduce(function(a, b) call("+", a, b), terms)
  formula
}

tmb_predictor <- function(model, fit, part) {
  terms <- stats::terms(model, component = part)
  contrasts <- model$modelInfo$contrasts
  contrasts <- contrasts[names(contrasts) %in% rownames(attr(terms, "factors"))]
  design <- stats::model.matrix(terms, fit$frame, if (length(contrasts)) contrasts)
  offset <- model$obj$env$data[[c(cond = "offset", zi = "zioffset", disp = "doffset")[[part]]]]
  if (part == "disp") offset <- offset %or% model$obj$env$data[["dispoffset"]]
  predictor <- predictor_parts(fit, terms, design, glmmTMB::fixef(model)[[part]], offset)
  c(predictor, list(random = tmb_random_parts(model, fit["keep"], 1, part)))
}

# The dispersion of nbinom1 is one over theta. A constant one needs no design.
tmb_theta <- function(predictor, power) {
  sign <- if (power == 1) -1 else 1
  is_constant <- identical(as.vector(predictor$columns$terms), "1")
  list(
    columns = if (!is_constant) predictor$columns, estimates = sign * predictor$estimates,
    offset = if (length(predictor$offset)) sign * predictor$offset
  )
}

# glmmTMB takes the terms after the bar as its `ziformula`.
adjust_glmmtmb <- function(recipe, fit) {
  if (is.null(fit$parts$zeros$link)) return(recipe)
  formula <- recipe$formula
  formula[[3]] <- recipe$formula[[3]][[2]]
  recipe$call$formula <- formula
  recipe$call[names(recipe$call) %in% c("zi", "zif", "ziform")] <- NULL
  recipe$call$ziformula <- stats::as.formula(call("~", recipe$formula[[3]][[3]]), recipe$scope)
  recipe
}
