# Reading the fits of nlme::gnls(). They keep no data, so the mean is built again and checked
# against the fitted values. The core calls back to R for it in every refit.

read_gnls <- function(model) {
  loadNamespace("nlme")
  formula <- gnls_formula(model)
  scope <- environment(formula)
  fitted <- model$fitted
  model$terms <- formula
  rows <- nlme_rows(model, scope, names(fitted) %or% seq_along(fitted))
  response <- from_data(as.double(eval(formula[[2]], rows, scope)))
  mean <- gnls_mean(model, formula, rows)
  estimates <- stats::coef(model)
  check_unchanged(same_values(from_data(mean(estimates)), fitted))
  check_unchanged(same_values(response, fitted + model$residuals))

  used <- c(all.vars(formula[[3]]), parameter_variables(model, rows, scope))
  covariates <- as.list(rows)[intersect(setdiff(used, names(model$pmap)), names(rows))]
  columns <- frame_columns(covariates, nrow(rows))
  deviations <- attr(model$residuals, "std")
  fit <- list(
    # gnls() stops early, and its weights or correlations change with its estimates.
    parts = list(
      columns = columns, mean = mean, start = estimates_of(estimates),
      params = estimates_of(estimates), other_estimator = TRUE
    ),
    formula = formula, frame = as.list(rows)[intersect(c(all.vars(formula), used), names(rows))],
    size = nrow(rows), keep = seq_len(nrow(rows)), inputs = columns$values, response = response,
    fitted = fitted, labels = rownames(rows), dropped = model$na.action, rows = rows,
    weights = if (!is.null(model$modelStruct$varStruct)) as.vector((model$sigma / deviations)^2)
  )
  with_correlation(fit, model)
}

# A gnls fit keeps neither its formula nor the place where it was made.
gnls_formula <- function(model) {
  formula <- evaluate_again(model$call$model, NULL, globalenv())
  if (!inherits(formula, "formula")) {
    abort(
      "This gnls fit does not keep its formula, and ", deparse1(model$call$model), " cannot be ",
      "found. Write the formula in the call of gnls()."
    )
  }
  formula
}

# Returns a function that computes the mean at a vector of coefficients, or at each column of a
# matrix of them. A parameter may have a linear model of its own, whose design the fit has stored.
gnls_mean <- function(model, formula, rows) {
  designs <- lapply(model$plist, function(design) {
    if (is.matrix(design)) design[rows_named(rownames(rows), rownames(design)), , drop = FALSE]
  })
  scope <- list2env(as.list(rows), parent = environment(formula))
  at <- function(coefficients) {
    for (name in names(model$pmap)) {
      own <- as.double(coefficients[model$pmap[[name]]])
      assign(name, if (is.null(designs[[name]])) own else drop(designs[[name]] %*% own), scope)
    }
    rep_len(as.double(eval(formula[[3]], scope)), nrow(rows))
  }
  function(coefficients) {
    if (is.matrix(coefficients)) apply(coefficients, 2, at) else at(coefficients)
  }
}

# Returns the variables in the models of the parameters, which must still give the stored designs.
parameter_variables <- function(model, rows, scope) {
  designs <- Filter(is.matrix, model$plist)
  if (!length(designs)) return(NULL)
  formulas <- c(evaluate_again(model$call$params, NULL, scope))
  lapply(names(designs), function(name) {
    own <- Find(function(x) inherits(x, "formula") && name %in% all.vars(x[[2]]), formulas)
    if (is.null(own)) {
      abort("This gnls fit does not keep its `params`. Write them in the call of gnls().")
    }
    again <- from_data(stats::model.matrix(own[-2], rows))
    stored <- designs[[name]][rows_named(rownames(rows), rownames(designs[[name]])), , drop = FALSE]
    check_unchanged(nrow(again) == nrow(stored))
    check_unchanged(same_values(qr.fitted(qr(again), stored), stored))
    all.vars(own[[3]])
  }) |> unlist()
}
