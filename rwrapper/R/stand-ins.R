# Some classes hold one model in several pieces. That model is fitted again by a function whose fits
# can be read, and this stand-in is tested, and refitted with any suggestion.

has_stand_in <- function(model) class(model)[1] %in% c("lmList", "lmList4", "aovlist")

stand_in <- function(model, data) {
  if (inherits(model, "aovlist")) as_mixed_fit(model, data) else as_one_fit(model, data)
}

# Each stratum of aov(y ~ x + Error(block / plot)) is a random intercept.
as_mixed_fit <- function(model, data) {
  if (inherits(model[[1]], "mlm")) abort("The response must be one numeric column.")
  if (!requireNamespace("lme4", quietly = TRUE)) abort("This needs the R package lme4.")
  terms <- attr(model, "terms")
  scope <- new.env(parent = environment(terms))
  call <- attr(model, "call")
  call[[1]] <- quote(stats::aov)
  call$formula <- stats::formula(terms)
  scope$data <- data %or% data_in_call(list(call = call), scope)
  call$data <- quote(data)
  pieces <- function(fit) unlist(lapply(fit, `[`, c("coefficients", "residuals")))
  check_unchanged(same_values(pieces(from_data(eval(call, scope))), pieces(model)))
  labels <- attr(terms, "term.labels")
  is_error <- startsWith(labels, "Error(")
  # The last stratum is that of the errors, whether or not it has a name of its own.
  strata <- setdiff(names(model)[-length(model)], "(Intercept)")
  frame <- from_data(stats::get_all_vars(stats::reformulate(c("1", strata)), scope$data))
  if (!length(strata) || !all(vapply(frame, is_labels, TRUE))) {
    unsupported("The variables in Error() must be factors that group the rows. Use factor().")
  }
  right <- c(attr(terms, "intercept"), labels[!is_error], sprintf("(1 | %s)", strata))
  if (attr(terms, "intercept")) right <- right[-1]
  call <- call[c(TRUE, names(call)[-1] %in% c("data", "subset", "na.action", "contrasts"))]
  call[[1]] <- quote(lme4::lmer)
  call$formula <- stats::reformulate(right, terms[[2]], env = scope)
  in_words(suppressMessages(eval(call, scope)), "Cannot fit these strata as random effects")
}

# A list of fits, one for each group, is one model whose coefficients all differ between the groups.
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
