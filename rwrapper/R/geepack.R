# Reading the fits of geepack::geeglm() and geese(). Clusters allow for any correlation, so the
# working correlation only sets the estimates that are reported.

read_geeglm <- function(model) {
  if (model$geese$error != 0) {
    abort("This geeglm fit did not converge. Try a simpler `corstr`, or fewer terms.")
  }
  fit <- glm_parts(stats::terms(model), stored_frame(model), model$contrasts)
  if (length(model$id) != fit$size) {
    abort("The `id` of this geeglm fit is missing in some rows. Drop those, and fit it again.")
  }
  code <- model$call$id
  name <- if (is.language(code)) sub("^.*[$]", "", deparse1(code)) else "`id`"
  fit$parts <- c(fit$parts, list(
    family = family_parts(model$family, NULL), robust = TRUE,
    cluster = list(group_labels(name, model$id[fit$keep])),
    params = estimates_of(model$coefficients)
  ))
  if (model$corstr != "independence") fit$parts$other_estimator <- TRUE
  as_fitted(fit, model)
}

# A geese fit keeps neither its data nor its fitted values. So its call is evaluated again, and must
# give the same estimates.
read_geese <- function(model) {
  check_geese(model)
  scope <- environment(model$formula)
  data <- data_in_call(model, scope)
  again <- model$call
  again[[1]] <- quote(geepack::geese)
  again$formula <- model$formula
  check_unchanged(same_values(from_data(eval(again, scope))$beta, model$beta))
  given <- as.list(model$call)[names(model$call) %in% c("offset", "weights", "subset", "waves")]
  code <- model$call$id %or% quote(id)
  call <- c(quote(stats::model.frame), model$formula, given, id = code, list(data = data))
  frame <- from_data(eval(as.call(c(call, na.action = quote(stats::na.omit))), scope))
  terms <- attr(frame, "terms")
  fit <- glm_parts(terms, frame, evaluate_again(model$call$contrasts, NULL, scope))
  check_unchanged(identical(colnames(fit$inputs), names(model$beta)))
  link <- stats::make.link(model$model$mean.link)
  name <- if (is.language(code)) sub("^.*[$]", "", deparse1(code)) else "`id`"
  fit$parts <- c(fit$parts, list(
    family = family_parts(getExportedValue("stats", model$model$variance)(link), NULL),
    cluster = list(group_labels(name, frame[["(id)"]][fit$keep])),
    params = estimates_of(model$beta), robust = TRUE, other_estimator = TRUE
  ))
  fit$fitted <- numeric(fit$size)
  fit$fitted[fit$keep] <- link$linkinv(drop(fit$inputs %*% model$beta) + (fit$parts$offset %or% 0))
  c(fit, list(formula = stats::formula(terms), dropped = attr(frame, "na.action")))
}

check_geese <- function(model) {
  if (any(startsWith(names(model$beta), "Inter:")) || "ordgee" %in% all.names(model$call[[1]])) {
    unsupported(
      "Cannot test an ordgee fit. Test its formula with `family = \"ordinal\"`, and give its `id` ",
      "as `cluster`."
    )
  }
  if (model$error != 0) {
    abort("This geese fit did not converge. Try a simpler `corstr`, or fewer terms.")
  }
  families <- c("gaussian", "binomial", "poisson", "Gamma")
  if (!isTRUE(model$model$variance %in% families) ||
        is.null(or_null(stats::make.link(model$model$mean.link)))) {
    unsupported("Cannot test this geese fit. It needs one link and one variance, as in glm().")
  }
}
