# Matching other variables to the rows of a fit, after `subset` and missing values.

take_rows <- function(x, rows) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]

# Returns the `data` that the user gave, or else those of the fit's call if they can still be found.
data_of <- function(fit) {
  data <- fit$data %or% evaluate_again(fit$call$data, NULL, environment(fit$formula))
  if (is.matrix(data) && is.object(data)) data <- or_null(as.data.frame(data)) # Time series.
  if (is.list(data) || is.environment(data)) data
}

# Returns the positions of the fit's rows in `data`, or NULL. Data can change after a fit, so each
# way of matching the rows is checked against the variables that the fit has stored.
locate_rows <- function(fit, data) {
  if (!is.null(fit[["index"]])) return(locate_in_panel(fit, data))
  response <- evaluate_again(fit$formula[[2]], data, environment(fit$formula))
  size <- if (is.data.frame(data)) nrow(data) else NROW(response)
  again <- evaluated_again(fit, data)
  stored <- c(list(fit$response), as.list(fit$frame)[names(again)])
  current <- c(list(response), again)
  comparable <- vapply(current, NROW, 1) == size
  # If the response has another length, a different object now has the name of the data.
  if (is.null(fit$data) && !comparable[1]) return(NULL)
  for (rows in candidate_rows(fit, data, size)) {
    same <- mapply(same_values, stored[comparable], lapply(current[comparable], take_rows, rows))
    if (all(unlist(same))) return(list(rows = rows, size = size))
  }
  NULL
}

# Returns the variables of the fit that can be computed from `data`, including transformed ones.
evaluated_again <- function(fit, data) {
  terms <- fit[["terms"]]
  calls <- as.list(attr(terms, "predvars") %or% attr(terms, "variables"))[-1]
  names(calls) <- vapply(as.list(attr(terms, "variables"))[-1], deparse1, "")
  at_hand <- function(call) is.call(call) && any(all.vars(call) %in% names(data))
  calls <- Filter(at_hand, calls[names(calls) %in% names(fit$frame)])
  values <- lapply(calls, evaluate_again, data, environment(fit$formula))
  shared <- intersect(names(fit$frame), names(data))
  c(Filter(Negate(is.null), values), lapply(stats::setNames(nm = shared), function(x) data[[x]]))
}

# Checks that a table given as an option does not hold one of the model's variables in another
# order.
check_in_line <- function(table, rows, fit, argument) {
  again <- evaluated_again(fit, table)
  for (name in names(again)[vapply(again, NROW, 1) == nrow(table)]) {
    ours <- take_rows(fit$frame[[name]], fit$keep)
    if (!same_values(ours, take_rows(again[[name]], rows)) && holds_values(again[[name]], ours)) {
      abort(
        "The rows of `", argument, "` do not match the model's: ", name, " has its values in ",
        "another order. Were the data sorted after the fit? Fit the model again."
      )
    }
  }
}

# Returns whether our values are among theirs. A few distinct values could match by chance, as those
# of 1 - x match those of a binary x, so they must pass a stricter test.
holds_values <- function(theirs, ours) {
  if (is_labels(ours)) return(all(ours %in% theirs))
  theirs <- signif(as.double(unclass(theirs)), 9)
  ours <- signif(as.double(unclass(ours)), 9)
  if (length(unique(ours)) > 10) return(mean(ours %in% theirs) > 0.99)
  identical(sort(theirs), sort(ours)) && any(theirs + ours != sum(range(ours)))
}

# Finds the rows of a plm fit in `data`. plm sorts them, so they are matched by individual and time.
locate_in_panel <- function(fit, data) {
  names <- names(fit$index)[1:2]
  index <- attr(data, "index") %or% if (all(names %in% names(data))) data[names]
  if (is.null(index)) {
    given <- evaluate_again(fit$call$index, NULL, environment(fit$formula))
    index <- or_null(attr(plm::pdata.frame(data, given), "index"))
  }
  rows <- match(panel_key(fit$index), panel_key(index))
  if (anyNA(rows)) return(NULL)
  response <- evaluate_again(fit$formula[[2]], data, environment(fit$formula))
  lagged <- any(all.names(fit$formula[[2]]) %in% c("lag", "lead", "diff"))
  same <- lagged || same_values(fit$response, unclass(response)[rows])
  for (name in setdiff(intersect(names(fit$frame), names(data)), names(fit$index))) {
    same <- same && same_values(fit$frame[[name]], take_rows(without_index(data[[name]]), rows))
  }
  if (same) list(rows = rows, size = nrow(index))
}

panel_key <- function(index) paste(index[[1]], index[[2]], sep = "\r")

candidate_rows <- function(fit, data, size) {
  candidates <- list(
    if (is.data.frame(data)) match(fit$labels, attr(data, "row.names")),
    subset_rows(fit, data, size),
    if (size == fit$total) fit$complete,
    if (size == fit$size) seq_len(size)
  )
  Filter(function(rows) length(rows) && !anyNA(rows), candidates)
}

subset_rows <- function(fit, data, size) {
  chosen <- evaluate_again(fit$call$subset, data, environment(fit$formula))
  rows <- or_null(stats::setNames(seq_len(size), rownames(data))[chosen])
  if (length(rows) == fit$total) unname(rows[fit$complete])
}

same_values <- function(a, b) {
  flat <- function(x) if (is_labels(x)) as.character(x) else as.vector(unclass(x))
  isTRUE(all.equal(flat(a), flat(b), tolerance = 1e-10))
}

# Returns the row names at some `positions` among the `total` rows of a fit. An nls or plm fit keeps
# none, so they are looked up in its data. Failing that, a panel's index or the position serves.
row_names_at <- function(fit, positions) {
  rows <- match(positions, fit$complete)
  if (!is.null(fit$labels)) return(fit$labels[rows])
  data <- data_of(fit)
  place <- or_null(locate_rows(fit, data))$rows
  if (!is.null(place)) return(attr(data, "row.names")[place[rows]] %or% place[rows])
  index <- fit[["index"]]
  if (is.null(index)) positions else paste0(index[[1]], "-", index[[2]])[rows]
}

# Returns `value` in the rows of `fit$frame`, or NULL if its rows cannot be matched to the fit's.
in_model_rows <- function(value, fit) {
  size <- NROW(value)
  by_name <- rows_by_name(value, fit$labels)
  if (!is.null(by_name)) return(take_rows(value, by_name))
  moved <- !is.null(fit$call$subset) || !is.null(fit[["index"]])
  place <- if (moved) locate_rows(fit, data_of(fit))
  if (isTRUE(size == place$size)) return(take_rows(value, place$rows))
  if (size == fit$size) return(value)
  if (size == fit$total) return(take_rows(value, fit$complete))
  if (size == length(fit$keep)) return(take_rows(value, match(seq_len(fit$size), fit$keep)))
  NULL
}

rows_by_name <- function(value, labels) {
  # The automatic row names 1, 2, ... do not identify rows.
  if (is.data.frame(value) && .row_names_info(value) < 0) return(NULL)
  names <- if (is.null(dim(value))) names(value) else rownames(value)
  if (is.null(names) || is.null(labels) || anyDuplicated(names)) return(NULL)
  rows <- match(labels, names)
  if (!anyNA(rows)) rows
}

# Returns `value` in the rows that the test uses.
aligned <- function(value, fit, argument) {
  rows <- in_model_rows(value, fit) %or% abort(
    "The lengths do not match: `", argument, "` has ", NROW(value), " rows and the model uses ",
    length(fit$keep), ". Give one value for each row."
  )
  if (is.data.frame(value)) {
    places <- value
    places$.row <- seq_len(nrow(value))
    check_in_line(value, in_model_rows(places, fit)$.row[fit$keep], fit, argument)
  }
  take_rows(rows, fit$keep)
}

# Returns the variables `names` in the rows of `fit$frame`. Each is looked up first in the fit, then
# in its data, and then in `scope`.
find_variables <- function(names, fit, scope, argument) {
  found <- as.list(fit$frame[intersect(names, names(fit$frame))])
  names <- setdiff(names, names(found))
  data <- if (length(names)) data_of(fit)
  in_data <- intersect(names, names(data))
  if (length(in_data)) {
    place <- locate_rows(fit, data) %or% abort(
      "`", argument, "` needs ", toString(in_data), " from the data, but their rows do not match ",
      "the model's. Pass the `data` that it was fitted to, or fit it again."
    )
    found[in_data] <- lapply(in_data, function(name) {
      value <- without_index(data[[name]])
      if (NROW(value) == place$size) take_rows(value, place$rows) else value
    })
  }
  for (name in setdiff(names, in_data)) {
    value <- get0(name, scope)
    value <- if (is.data.frame(value) || is.atomic(value)) in_model_rows(value, fit)
    if (!is.null(value)) check_not_stale(name, fit, argument)
    found[[name]] <- value
  }
  found
}

# Checks that the fit's data still exist unchanged. If they do not, a variable that is found by its
# name may belong to other data.
check_not_stale <- function(name, fit, argument) {
  data <- if (is.null(fit$call$data)) environment(fit$formula) else data_of(fit)
  if (is.null(fit$data) && is.null(locate_rows(fit, data))) {
    abort(
      "`", argument, "` needs ", name, ", but the data of the fit are gone or have changed, so ",
      "the variable found may belong to other data. Pass `data`, or the values themselves."
    )
  }
}

# Returns every column that a dot stands for, or that an option given in Python may name.
all_variables <- function(fit, matrices = FALSE) {
  data <- data_of(fit)
  known <- is.data.frame(data) && !is.null(locate_rows(fit, data))
  found <- find_variables(union(if (known) names(data), names(fit$frame)), fit, emptyenv(), "data")
  usable <- function(x) is.atomic(x) && !is.complex(x) && (matrices || NCOL(x) == 1)
  found <- lapply(Filter(usable, found), function(x) drop(take_rows(plain_numbers(x), fit$keep)))
  structure(found, class = "data.frame", row.names = seq_along(fit$keep))
}

# Returns the positions of a fit's rows among the row `names` of its data. A row that `subset` took
# twice has a suffix, as in "7.1".
rows_named <- function(labels, names) {
  rows <- match(labels, names)
  rows[is.na(rows)] <- match(sub("[.][0-9]+$", "", labels[is.na(rows)]), names)
  check_unchanged(length(rows) && !anyNA(rows))
  rows
}
