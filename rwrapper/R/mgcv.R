# Reading the fits of mgcv's gam(), bam() and gamm().
#
# The model frame of such a fit holds the arguments of its smooths. Those stand in `parts$columns`
# as if they were linear terms, so that options can name them. The bases are in `parts$penalised`.

read_gam <- function(model) {
  if (identical(class(model), "gam")) {
    unsupported(
      "This is only the `gam` part of a mixed fit, without its random effects and correlations. ",
      "Pass the whole result of gamm()."
    )
  }
  if (isFALSE(model[["converged"]])) {
    abort("This ", class(model)[1], " fit did not converge. Try fewer terms, or smaller bases.")
  }
  with_autoregression(read_additive(model), model)
}

read_additive <- function(model) {
  if (!requireNamespace("mgcv", quietly = TRUE)) abort("This needs the R package mgcv.")
  read_response <- response_reader(model$family)
  frame <- model[["model"]]
  if (is.null(frame)) abort("This fit has lost its model frame. Fit it again.")
  attr(frame, "terms") <- model$terms
  fit <- read_response(model, frame)
  smooths <- smooth_terms(model, frame)
  own <- model$coefficients[seq_len(model$nsdf)]
  names <- intersect(names(own), fit$parts$columns$names)
  check_unchanged(length(names) == length(own))
  fit$parts$columns <- select_columns(fit$parts$columns, match(names, fit$parts$columns$names))
  fit$parts$offset <- array(gam_offset(model, frame)[fit$keep])
  fit <- with_smooths(fit, smooths, own, frame, "mgcv")
  fit <- with_random_terms(fit, do.call(c, lapply(smooths, `[[`, "random")))
  index <- fit$parts$penalised$index + fit$parts$offset
  # bam(discrete = TRUE) rounds the covariates, and the test does not.
  if (is.null(model[["dinfo"]]) && is.null(fit$parts$random)) {
    gaps <- index - as.vector(model$linear.predictors)[fit$keep]
    check_unchanged(diff(range(gaps)) <= 1e-3 * diff(range(index)) + 1e-8 * max(abs(index)))
  }
  fit$fitted <- numeric(fit$size)
  fit$fitted[fit$keep] <- if (is.null(fit$parts$survival)) model$family$linkinv(index) else index
  fit$terms <- model$terms
  c(fit, list(formula = stats::formula(model), dropped = model$na.action))
}

# The offset may be in the formula, in an argument, or in a soap film with a known boundary.
gam_offset <- function(model, frame) {
  offset <- model[["offset"]] %or% stats::model.offset(frame) %or% 0
  rep_len(as.double(offset), nrow(frame))
}

# bam() takes the rows to be in the order of time, and `AR.start` marks the first of each series.
with_autoregression <- function(fit, model) {
  if (!isTRUE(model[["AR1.rho"]] != 0)) return(fit)
  fit$parts$time <- list(time_labels("the rows", fit$keep))
  starts <- fit$frame[["(AR.start)"]]
  if (any(starts[-1])) fit$parts$cluster <- list(group_labels("AR.start", cumsum(starts)[fit$keep]))
  fit
}

# Returns the function that reads the response and the parametric terms, for a family of mgcv.
response_reader <- function(family) {
  name <- trimws(sub("[(].*", "", family$family))
  known <- c("Negative Binomial", "negative binomial", "Tweedie", "Beta regression", "Scaled t")
  if (!inherits(family, "extended.family") || name %in% known) return(read_gam_mean)
  if (name == "Cox PH") return(read_gam_hazard)
  if (name == "cnorm" && family$link == "identity") return(read_gam_censored)
  unsupported(
    "Cannot test an additive model of the family \"", name, "\". The families that can be tested ",
    "are those of glm(), and nb, negbin, tw, Tweedie, betar, scat, cox.ph and cnorm with its ",
    "identity link."
  )
}

read_gam_mean <- function(model, frame) {
  fit <- glm_parts(model$pterms, frame, contrasts_in(frame, model))
  family <- model$family
  name <- sub("[(].*", "", family$family)
  # Only their mean is tested. A beta variance is a multiple of the binomial one.
  if (name == "Beta regression") family$family <- "quasibinomial"
  if (name == "Scaled t") family$family <- "gaussian"
  if (name == "negative binomial") family$family <- "Negative Binomial"
  fit$parts$family <- family_parts(family, NULL, FALSE, fit$outcome)
  fit$parts$estimated_alpha <- !is.null(fit$parts$family$alpha) && isTRUE(model$family$n.theta > 0)
  check_unchanged(max(abs(fit$outcome - as.vector(model$y))[fit$keep]) <= 1e-6 * max(abs(model$y)))
  fit
}

# cox.ph() takes the events as `weights`, and any strata as a second column of the response.
read_gam_hazard <- function(model, frame) {
  terms <- model$pterms
  attr(terms, "intercept") <- 1L
  fit <- linear_parts(terms, frame, NULL, contrasts_in(frame, model))
  response <- as.matrix(frame[[1]])
  fit$outcome <- response[, 1]
  columns <- unname(cbind(fit$outcome, as.double(model$prior.weights)))
  fit$parts$survival <- list(type = "right", columns = columns, family = "cox", ties = "breslow")
  if (ncol(response) > 1) {
    fit$parts$absorb <- list(group_labels(colnames(response)[2] %or% "strata", response[, 2]))
  }
  fit
}

# cnorm() has the other end of each response's interval, which may be infinite, as an attribute.
read_gam_censored <- function(model, frame) {
  if (any(model$prior.weights != 1)) unsupported("A cnorm() fit with weights cannot be tested.")
  fit <- linear_parts(model$pterms, frame, NULL, contrasts_in(frame, model))
  fit$outcome <- as.vector(model$y)
  other <- attr(model$y, "censor") %or% fit$outcome
  ends <- unname(cbind(pmin(fit$outcome, other), pmax(fit$outcome, other)))
  fit$parts$survival <- list(type = "interval", columns = ends, family = "gaussian")
  fit
}

# Describes each smooth term of the formula; see with_smooths(). A term with a factor in `by` is
# several of mgcv's smooths.
smooth_terms <- function(model, frame) {
  written <- split_call(stats::formula(model)[[3]], c("+", "-", "("))
  written <- unique(Filter(function(x) function_name(x) %in% smooth_functions, written))
  smooths <- model$smooth
  levels <- vapply(smooths, function(smooth) smooth[["by.level"]] %or% "", "")
  labels <- vapply(smooths, function(smooth) smooth$label, "")
  labels <- substr(labels, 1, nchar(labels) - nchar(levels))
  is_next <- c(TRUE, labels[-1] != labels[-length(labels)] | !nzchar(levels[-1]))
  groups <- split(smooths, cumsum(is_next)[seq_along(smooths)])
  if (length(groups) != length(written)) {
    unsupported("The smooths of this fit cannot be matched to its formula. Write each term once.")
  }
  unname(Map(describe_smooth, groups, written, MoreArgs = list(model = model, frame = frame)))
}

smooth_functions <- c("s", "te", "ti", "t2")

cyclic_arguments <- function(smooth) {
  if (inherits(smooth, c("cyclic.smooth", "cpspline.smooth"))) return(smooth$term)
  unlist(lapply(smooth[["margin"]], cyclic_arguments))
}

describe_smooth <- function(smooths, call, model, frame) {
  if (is_random_term(smooths, frame)) {
    return(describe_random(smooths, frame, smoothing_parameters(model)))
  }
  first <- smooths[[1]]
  by <- setdiff(first$by, "NA")
  uses <- c(first$term, by)
  bases <- lapply(smooths, mgcv::PredictMat, frame)
  places <- unlist(lapply(smooths, function(smooth) smooth$first.para:smooth$last.para))
  smooth <- list(
    code = deparse1(call), values = do.call(cbind, bases), size = ncol(bases[[1]]),
    coefficients = model$coefficients[places]
  )
  # A sum over the columns of matrices has no single argument, so their means are searched.
  if (any(vapply(frame[uses], NCOL, 1) > 1)) {
    means <- lapply(Filter(is.numeric, frame[uses]), function(x) rowMeans(as.matrix(x)))
    names(means) <- sprintf("rowMeans(%s)", names(means))
    return(c(smooth, list(variables = means)))
  }
  numbers <- Filter(function(name) !is_labels(frame[[name]]), first$term)
  by <- c(by, if (length(numbers)) setdiff(first$term, numbers))
  c(smooth, list(
    arguments = numbers, by = utils::head(by, 1), variables = as.list(frame[c(numbers, by)]),
    holds_margins = (length(numbers) == 1 || function_name(call) != "ti") &&
      (!length(by) || (is.factor(frame[[by[1]]]) && !is.ordered(frame[[by[1]]]))),
    larger = larger_smooths(call, first, frame[numbers]), cyclic = cyclic_arguments(first),
    evaluate = function(rows, values, levels) {
      data <- moved_rows(frame[uses], rows, values, levels)
      moved <- lapply(smooths, mgcv::PredictMat, data, length(rows))
      if (!is.null(attr(moved[[1]], "offset"))) stop("The offset of this smooth would move too.")
      do.call(cbind, moved)
    }
  ))
}

# Returns the code of a smooth with about twice and four times its columns, as far as the distinct
# values of its `arguments` allow that.
larger_smooths <- function(call, smooth, arguments) {
  if (!length(arguments) || inherits(smooth, c("soap.film", "sf", "sw"))) return(character())
  margins <- if (function_name(call) == "s") list(smooth) else smooth$margin
  sizes <- vapply(margins, function(margin) margin$bs.dim[1], 1)
  count <- function(margin) {
    own <- arguments[intersect(margin$term, names(arguments))]
    if (length(own)) length(unique(combined(own))) else 0
  }
  limits <- vapply(margins, count, 1) # A basis can have a knot at each value, and no more.
  # bam(discrete = TRUE) may reorder the margins, and they then all get one size.
  is_swapped <- !identical(unlist(lapply(margins, `[[`, "term")), all_arguments(call))
  codes <- lapply(c(2, 4), function(ratio) {
    k <- pmax(pmin(round(sizes * ratio^(1 / length(sizes))), limits), sizes)
    if (all(k == sizes)) return(NULL)
    call$k <- if (all(k == k[1]) || is_swapped) min(k) else as.call(c(quote(c), as.list(k)))
    deparse1(call)
  })
  unique(as.character(unlist(codes)))
}

# Returns the code of a smooth's variables, in the order in which they were written.
all_arguments <- function(call) {
  arguments <- as.list(call)[-1]
  if (!is.null(names(arguments))) arguments <- arguments[!nzchar(names(arguments))]
  unname(vapply(arguments, deparse1, ""))
}
