# The random effects of an additive model. They keep their penalty, as in any mixed model.

# Returns whether the `smooths` of one term are independent effects of a factor's levels.
is_random_term <- function(smooths, frame) {
  first <- smooths[[1]]
  used <- frame[c(first$term, setdiff(first$by, "NA"))]
  if (!length(first$S) || any(vapply(used, NCOL, 1) > 1)) return(FALSE)
  # A factor smooth, which has a random curve for each level, lists those levels.
  if (!is.null(first[["flev"]]) && !inherits(first, "sz.interaction")) return(TRUE)
  inherits(first, "random.effect") && is.null(first$xt$S) &&
    any(vapply(frame[first$term], is_labels, TRUE))
}

# Describes such a term by its `random` effects, and by the `variables` that have random slopes.
describe_random <- function(smooths, frame, penalties) {
  first <- smooths[[1]]
  is_factor <- vapply(frame[first$term], is_labels, TRUE)
  groups <- list(combined(frame[first$term[is_factor]]))
  names(groups) <- paste(first$term[is_factor], collapse = ":")
  random <- lapply(smooths, function(smooth) {
    columns <- (if (inherits(smooth, "random.effect")) slope_of else curves_of)(smooth, frame)
    own <- seq_len(ncol(columns))
    blocks <- Map(function(s, size) size * s[own, own], smooth$S, penalties[[smooth$label]])
    list(columns = columns %*% covariance_root(solve(Reduce(`+`, blocks))), groups = groups)
  })
  slopes <- c(first$term[!is_factor], setdiff(first$by, "NA"))
  list(random = random, variables = as.list(frame[slopes]))
}

slope_of <- function(smooth, frame) {
  by <- if (smooth$by == "NA") 1 else frame[[smooth$by]]
  if (is.factor(by)) by <- by == smooth$by.level
  matrix(Reduce(`*`, Filter(Negate(is_labels), frame[smooth$term]), by + numeric(nrow(frame))))
}

# Every level has the same basis, so it is that of the first level. All the levels' columns together
# would be too many to hold for all the rows.
curves_of <- function(smooth, frame) {
  frame <- frame[c(smooth$term, setdiff(smooth$by, "NA"))]
  frame[[smooth$fterm]][] <- smooth$flev[1]
  own <- seq_len((smooth$last.para - smooth$first.para + 1) / length(smooth$flev))
  pieces <- lapply(split(frame, seq_len(nrow(frame)) %/% 2000), function(rows) {
    mgcv::PredictMat(smooth, rows)[, own, drop = FALSE]
  })
  do.call(rbind, pieces)
}

# Returns the smoothing parameters of each smooth, under its label. Those of `paraPen` come first.
smoothing_parameters <- function(model) {
  counts <- vapply(model$smooth, function(smooth) length(smooth$S), 1)
  labels <- vapply(model$smooth, function(smooth) smooth$label, "")
  split(utils::tail(model[["full.sp"]] %or% model$sp, sum(counts)), rep(labels, counts))
}

with_random_terms <- function(fit, terms) {
  if (!length(terms)) return(fit)
  if (!is.null(fit$parts$survival)) {
    unsupported(
      "Cannot test a cox.ph() or cnorm() fit with random effects. Test it without them, with ",
      "their groups in `cluster`; or test a coxph() fit with frailty()."
    )
  }
  groups <- do.call(c, lapply(unname(terms), `[[`, "groups"))
  fit$parts$random <- c(fit$parts$random, random_parts(lapply(terms, `[[`, "columns"), groups, fit))
  fit
}

# gamm() fits the smooths as further levels of an lme fit, with columns that it names Xr.
read_gamm <- function(model) {
  fit <- read_additive(model$gam)
  mixed <- model$lme
  structure <- mixed$modelStruct$reStruct
  is_smooth <- vapply(structure, function(level) {
    any(grepl("^Xr", all.vars(level_formula(level))))
  }, TRUE)
  # It estimates a dispersion for every family, which a single trial cannot have.
  name <- fit$parts$family$name
  is_binary <- name == "binomial" && all(fit$outcome %in% 0:1)
  if (name %in% c("binomial", "poisson") && !is_binary) {
    fit$parts$family$name <- paste0("quasi", name)
  }
  terms <- lapply(names(structure)[!is_smooth], function(name) {
    columns <- stats::model.matrix(nlme::reStruct(structure[name]), mixed$data)
    root <- covariance_root(as.matrix(structure[[name]])) * if (is_binary) mixed$sigma else 1
    list(columns = columns %*% root, groups = as.list(mixed$groups[name]))
  })
  with_gamm_correlation(with_random_terms(fit, terms), mixed)
}

level_formula <- function(level) unlist(c(stats::formula(level)))[[1]]

with_gamm_correlation <- function(fit, mixed) {
  correlation <- mixed$modelStruct$corStruct
  if (is.null(correlation)) return(fit)
  levels <- mixed$data[all.vars(nlme::getGroupsFormula(correlation))]
  levels <- Filter(function(x) length(unique(x)) > 1, levels)
  groups <- if (length(levels)) combined(levels)
  if (length(levels) && is.null(fit$parts$random)) {
    fit$parts$cluster <- list(group_labels(paste(names(levels), collapse = ":"), groups))
  }
  # Clusters allow for any correlation within them, if there are enough.
  if (length(levels) && length(unique(levels[[1]])) >= min_clusters) return(fit)
  if (!is_serial(correlation)) {
    unsupported(
      "Cannot test a gamm fit with ", class(correlation)[1], " and fewer than ", min_clusters,
      " groups. Test a gam fit, with regions in `cluster`."
    )
  }
  covariate <- nlme::getCovariateFormula(stats::formula(correlation))[[2]]
  fit$parts$time <- if (length(all.vars(covariate))) {
    list(time_labels(deparse1(covariate), eval(covariate, mixed$data, baseenv())))
  } else {
    serial_times(correlation, mixed$data, groups)
  }
  fit
}
