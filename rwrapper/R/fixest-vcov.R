# Reading the clusters or the time order from the `vcov` of a fixest fit.

# Returns the parts that describe the dependence. Where it is not known or not supported they hold a
# refusal, which the options `cluster` and `time` lift.
fixest_dependence <- function(model, data, rows, keep) {
  model[["data"]] <- model$call$data <- data
  covariance <- or_null(suppressMessages(stats::vcov(model, attr = TRUE)))
  type <- attr(covariance, "vcov_type") %or% attr(covariance, "type", exact = TRUE)
  if (is.null(type) || type == "IID") return(NULL)
  if (startsWith(type, "Heteroskedasticity")) return(list(robust = TRUE))
  if (!grepl("^(Newey-West|Clustered)", type)) return(vcov_refusal(type))
  dependence_parts(model, covariance, type, data, rows, keep)
}

dependence_parts <- function(model, covariance, type, data, rows, keep) {
  is_serial <- startsWith(type, "Newey-West")
  labels <- or_null(vcov_variables(model, type, data, rows))
  if (!length(labels) || !gives_covariance(model, covariance)) {
    return(list(robust = TRUE, refusal = paste0(
      "This fit does not keep the variables of its `vcov` (", type, "), and they are gone or no ",
      "longer give its standard errors. Give them in `", if (is_serial) "time" else "cluster", "`."
    )))
  }
  if (length(labels) > 2) return(vcov_refusal(type))
  labels <- lapply(labels, take_rows, keep)
  clusters <- if (is_serial) labels[-length(labels)] else labels
  times <- if (is_serial) labels[length(labels)]
  Filter(length, list(
    robust = TRUE, cluster = unname(Map(group_labels, names(clusters), clusters)),
    time = unname(Map(time_labels, names(times), times))
  ))
}

vcov_refusal <- function(type) {
  list(robust = TRUE, refusal = paste0(
    "The test does not support this fit's `vcov` (", type, "). Give one or two variables in ",
    "`cluster`, or `cluster = FALSE` if the rows are independent."
  ))
}

# Returns the variables of a clustered or Newey-West covariance, in the `rows` of the fit.
vcov_variables <- function(model, type, data, rows) {
  request <- model$summary_flags$vcov
  if (is.list(request) && length(request$vcov_vars)) {
    return(stats::setNames(lapply(request$vcov_vars, `[`, rows), request$var_names_all))
  }
  if (is.list(request)) request <- request$vcov
  written <- if (inherits(request, "formula")) split_call(request[[length(request)]], c("+", "~"))
  written <- Filter(function(x) length(all.vars(x)) && function_name(x) != "ssc", written)
  if (!length(written)) { # fixest then takes them from the panel or from the fixed effects.
    listed <- strsplit(sub("^Clustered \\((.*)\\)$", "\\1", type), " & ", fixed = TRUE)[[1]]
    written <- lapply(if (startsWith(type, "Clustered")) listed else model$panel.id, str2lang)
  }
  names(written) <- vapply(written, deparse1, "")
  values <- Map(
    function(name, code) {
      stored <- if (startsWith(type, "Clustered")) model$fixef_id[[name]]
      parts <- function() lapply(split_call(code, c("^", ":")), eval, data, model$call_env)
      stored %or% combined(parts())[rows]
    },
    names(written), written
  )
  stats::setNames(values, vapply(names(written), as_pairs, ""))
}

# Returns whether the data, as they are now, still give the covariance that the fit has stored.
gives_covariance <- function(model, covariance) {
  request <- model$summary_flags$vcov
  if (is.null(request)) return(TRUE) # Nothing was stored: `covariance` has just been computed.
  again <- or_null(suppressWarnings(suppressMessages(
    stats::vcov(model, vcov = request, ssc = attr(covariance, "ssc"))
  )))
  !is.null(again) && same_values(covariance / max(covariance), again / max(covariance))
}
