has_new_nominal <- function(fit, change) {
  (change$nominal %or% "") != (fit$parts$categories$nominal_terms %or% "")
}
