# Reading weights: the option `weights` beside a formula, and the design of a fit to a survey.

# Returns the values of `weights`, which is a name, a one-sided formula or a vector.
weight_values <- function(weights, data) {
  if (is.null(weights)) return(NULL)
  if (is_string(weights) && grepl("~", weights, fixed = TRUE) && !weights %in% names(data)) {
    weights <- parse_formula(weights, "weights")
  }
  if (inherits(weights, "formula")) {
    if (length(weights) != 2) abort("`weights` must be one-sided, such as ~ w.")
    weights <- in_words(eval(weights[[2]], data, environment(weights)), "Cannot evaluate `weights`")
  } else if (is_string(weights)) {
    weights <- data[[weights, exact = TRUE]] %or% abort(
      "`weights` names ", weights, ", which is not a column of `data`. Give the name of a column, ",
      "or a value for each row."
    )
  }
  checked_weights(plain_numbers(weights), data)
}

checked_weights <- function(weights, data) {
  if (!(is.numeric(weights) || is.logical(weights)) || NCOL(weights) != 1) {
    abort("`weights` must be one numeric column, not a factor, text or several.")
  }
  if (is.data.frame(data) && length(weights) != nrow(data)) {
    abort(
      "The lengths do not match: `data` has ", nrow(data), " rows and `weights` has ",
      length(weights), ". Give one value for each row."
    )
  }
  if (any(weights < 0, na.rm = TRUE) || !any(weights > 0, na.rm = TRUE)) {
    abort("`weights` must be positive, or zero to leave a row out.")
  }
  as.double(weights)
}

# Returns the columns that `weights` names, which a dot in the formula does not stand for.
weight_names <- function(weights) {
  if (is_string(weights)) c(weights, trimws(sub("^ *~", "", weights))) else all.vars(weights)
}

check_weights_have_formula <- function(weights, is_fit) {
  if (is.null(weights) || !is_fit) return(invisible())
  abort(
    "`weights` goes with a formula; a fit has its own. Fit the model with them, and say what they ",
    "mean in `weight_type`."
  )
}

# Reads a fit to a survey. Its primary sampling units are the clusters.
read_svyglm <- function(model) {
  fit <- with_design(read_glm(model), model$survey.design)
  fit$call <- list(data = model$data[names(model$data) != ".survey.prob.weights"])
  fit
}

read_survey_survival <- function(model) {
  fit <- with_design(read_survival(model), model$survey.design)
  fit$call <- list(data = model$survey.design$variables)
  fit
}

with_design <- function(fit, design) {
  if (!inherits(design, "survey.design2")) refuse_design(class(design)[1])
  rows <- match(rownames(fit$frame), rownames(design$variables))[fit$keep]
  if (anyNA(rows) || nrow(design$variables) != nrow(design$cluster)) {
    abort("The rows of this fit cannot be found in its design. Fit it again.")
  }
  strata <- design$strata[[1]][rows]
  # Different strata may use the same labels for their units.
  units <- combined(list(strata, design$cluster[[1]][rows]))
  if (anyDuplicated(units)) fit$parts$cluster <- list(group_labels(names(design$cluster)[1], units))
  fit$parts$weight_type <- "sampling"
  fit$parts$strata <- length(unique(strata))
  fit
}

refuse_design <- function(kind) {
  unsupported(
    "Cannot test a fit to a design of class \"", kind, "\": the test needs the primary ",
    "sampling units of a design from svydesign(), and cannot use replicate weights, two phases or ",
    "joint probabilities. Pass a formula with `weights`, `weight_type = \"sampling\"` and any ",
    "`cluster`."
  )
}
