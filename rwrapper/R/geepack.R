# Reading the fits of geepack::geeglm(). Clusters allow for any correlation, so the working
# correlation only sets the estimates that are reported.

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
