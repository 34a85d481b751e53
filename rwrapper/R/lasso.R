#' Fit a sparse linear model by the lasso
#'
#' There may be more columns than rows. [spec_test()] then asks whether *some* sparse linear model
#' in these columns is right. It selects columns afresh, so its result does not depend on the
#' penalty. It also takes a fit from `glmnet` or `cv.glmnet`, with `data = list(x = x, y = y)`.
#'
#' The fit needs scikit-learn; see [install_pywrtest()].
#'
#' @param X A numeric matrix, a sparse one from Matrix, or a data frame, whose factors become
#'   dummies. At most 200,000 columns.
#' @param y The response. A binomial one is 0 or 1, logical, or a factor of two levels.
#' @param family `"gaussian"`, `"binomial"` or `"poisson"`, or such a [family] object, with its
#'   canonical link. The intercept is not penalised.
#' @param penalty On the coefficients of the standardised columns, as glmnet's `lambda`. By default
#'   it is just above what noise alone would overcome.
#' @return A list that prints its coefficients, and answers to [coef()], [fitted()] and
#'   [residuals()]. `selected` names the columns whose coefficients are not zero, and `penalty` is
#'   the one that was given or chosen.
#' @examplesIf pywrtest_available() && reticulate::py_module_available("sklearn")
#' set.seed(1)
#' x <- matrix(rnorm(150 * 1000), 150)
#' fit <- lasso_model(x, x[, 1] - x[, 2] + x[, 100]^2 + rnorm(150))
#' fit
#' spec_test(fit, seed = 1)
#' @export
lasso_model <- function(X, y, family = "gaussian", penalty = NULL) { # nolint: object_name_linter.
  parts <- wide_parts(X, y, canonical_family(family))
  fit <- call_core("lasso_model", c(list(parts = parts), simple_options(list(penalty = penalty))))
  parts$params <- array(fit$coefficients)
  names(fit$coefficients) <- fit$names
  elements <- fit[setdiff(names(fit), c("names", "text"))]
  structure(elements, parts = parts, text = fit$text, class = "wrtest_lasso")
}

#' @export
print.wrtest_lasso <- function(x, ...) print.wrtest(x)

is_sparse_model <- function(model) inherits(model, c("wrtest_lasso", "glmnet", "cv.glmnet"))

sparse_parts <- function(model, data, family, scope = globalenv()) {
  if (!is.null(family)) {
    abort("`family` and `link` go with a formula; a fit has its own. Leave them out.")
  }
  if (!inherits(model, "wrtest_lasso")) return(glmnet_parts(model, data, scope))
  if (!is.null(data)) abort("This sparse model holds its own data, so leave `data` out.")
  attr(model, "parts")
}

canonical_family <- function(family, whose = "A sparse model's family") {
  if (is.function(family)) family <- family()
  if (!inherits(family, "family")) return(simple_options(list(family = family))$family)
  canonical <- c(gaussian = "identity", binomial = "logit", poisson = "log")
  if (!identical(unname(canonical[family$family]), family$link)) {
    abort(whose, " is gaussian, binomial or poisson, with its canonical link.")
  }
  family$family
}

wide_parts <- function(x, y, family) {
  y <- plain_numbers(y)
  if (NCOL(y) != 1 || is.list(y) || isS4(y)) abort("`y` must be one vector, of one trial a row.")
  y <- if (is_labels(y)) droplevels(as.factor(y)) else as.double(y)
  list(
    wide = wide_columns(plain_numbers(x)), response = list2DF(list(y = y)), family = family,
    row_names = if (!is.null(rownames(x))) array(rownames(x))
  )
}

wide_columns <- function(x) {
  if (is.data.frame(x)) return(list(frame = list2DF(lapply(x, frame_column))))
  if (inherits(x, "Matrix")) {
    for (kind in c("dMatrix", "generalMatrix", "CsparseMatrix")) x <- methods::as(x, kind)
    stored <- list(rows = array(x@i), starts = array(x@p), entries = array(x@x), shape = x@Dim)
  } else if ((is.numeric(x) || is.logical(x)) && length(dim(x)) <= 2) {
    stored <- list(values = as.matrix(x) + 0)
  } else {
    abort("`X` must be a numeric matrix, a sparse matrix or a data frame; got ", class(x)[1], ".")
  }
  names <- colnames(x) %or% character(NCOL(x))
  blank <- is.na(names) | !nzchar(names)
  names[blank] <- paste0("x", which(blank))
  c(stored, list(names = array(names)))
}

frame_column <- function(x) {
  if (NCOL(x) > 1 || is.list(x)) abort("`X` holds a matrix or a list as a column. Split it up.")
  if (is_labels(x)) as.factor(x) else as.double(x)
}
