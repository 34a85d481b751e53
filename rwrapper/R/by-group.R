# Reading lists of fits, one for each group: lmList() of nlme and of lme4. Such a list is one model
# in which every coefficient differs between the groups. That model is fitted by lm() or glm(),
# checked against the list, and tested in its place.

is_list_of_fits <- function(model) class(model)[1] %in% c("lmList", "lmList4")

as_one_fit <- function(model, data) {
  fits <- Filter(Negate(is.null), stats::setNames(lapply(model, identity), names(model)))
  if (length(fits) < 2) abort("This list has fewer than two fits. Test a single fit by itself.")
  if (length(fits) < length(model)) {
    caution(
      "These groups have no fit, and are left out: ", toString(setdiff(names(model), names(fits))),
      "."
    )
  }
  groups <- if (isS4(model)) {
    split_call(stats::formula(model)[[3]], "|")[[2]]
  } else {
    attr(model, "groupsForm")[[2]]
  }
  if (!is.name(groups)) {
    unsupported("The groups of this list of fits must be one column. Make them one, and fit again.")
  }
  formula <- stats::formula(fits[[1]])
  environment(formula) <- new.env(parent = environment(formula))
  data <- data %or% data_in_call(list(call = attr(model, "call")), globalenv())
  data <- as.data.frame(data)
  labels <- unlist(lapply(fits, function(fit) names(fit$residuals)))
  check_unchanged(as.character(groups) %in% names(data) && all(labels %in% rownames(data)))
  rows <- data[rownames(data) %in% labels, , drop = FALSE]
  rows[[groups]] <- factor(as.character(rows[[groups]]), names(fits))
  one <- from_data(stacked_fit(fits, formula, groups, rows))
  theirs <- unlist(lapply(fits, `[[`, "fitted.values"))
  ours <- unname(one$fitted.values)[order(rows[[groups]])]
  if (!isTRUE(all.equal(ours, unname(theirs), tolerance = 1e-5))) {
    abort(
      "One model of all the groups does not reproduce this list of fits. Either the data have ",
      "changed, or a term such as a spline is made differently in each group. Pass the `data` ",
      "that it was fitted to, or write the model as y ~ group / (x + z) and fit it by lm()."
    )
  }
  one
}

stacked_fit <- function(fits, formula, groups, rows) {
  first <- fits[[1]]
  terms <- stats::terms(first)
  slopes <- sprintf("%s:%s", deparse1(groups, backtick = TRUE), attr(terms, "term.labels"))
  offsets <- vapply(as.list(attr(terms, "variables"))[1 + attr(terms, "offset")], deparse1, "")
  levels <- if (attr(terms, "intercept")) deparse1(groups, backtick = TRUE) else "0"
  formula[[3]] <- stats::reformulate(c(levels, slopes, offsets))[[2]]
  call <- if (inherits(first, "glm")) {
    call("glm", formula, family = quote(family), data = quote(data))
  } else {
    call("lm", formula, data = quote(data))
  }
  # lme4 gives its weights and its offset to each fit as values.
  for (name in c("weights", "offset")) {
    values <- lapply(fits, function(fit) fit$model[[sprintf("(%s)", name)]])
    if (is.null(values[[1]])) next
    assign(paste0(".", name), unsplit(values, rows[[groups]]), environment(formula))
    call[[name]] <- as.name(paste0(".", name))
  }
  call[[1]] <- call("::", quote(stats), call[[1]])
  eval(call, list2env(list(data = rows, family = first[["family"]]), environment(formula)))
}
