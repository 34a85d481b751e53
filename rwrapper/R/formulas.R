# Detecting formulas and columns that R reads in a way that their author probably did not intend.

caution <- function(...) warning(warningCondition(paste0(...), class = "wrtest_warning"))

# Warns of x^2, x * x and x:x, which in a formula all mean just x.
warn_of_idle_powers <- function(terms) {
  # After a bar come groups, where a^b means their combinations.
  while (is_bar(terms)) terms <- terms[[2]]
  for (term in Filter(is.call, split_call(terms, c("+", "-", "(")))) {
    if (is_bar(term)) warn_of_idle_powers(term)
    parts <- split_call(term, c("*", ":", "/", "("))
    powers <- Filter(is_power, parts)
    for (part in Filter(is_compound, c(parts, lapply(powers, `[[`, 2)))) warn_of_idle_powers(part)
    bases <- c(lapply(Filter(is_idle_power, powers), `[[`, 2), parts[duplicated(parts)])
    if (length(bases)) {
      base <- deparse1(split_call(bases[[1]], "(")[[1]])
      caution(
        "In a formula, ", deparse1(term), " adds no power of ", base, ". Write I(", base, "^",
        if (length(powers)) deparse1(powers[[1]][[3]]) else 2, ") for that."
      )
    }
  }
}

is_power <- function(part) is.call(part) && identical(part[[1]], as.name("^"))

is_idle_power <- function(part) length(split_call(part[[2]], c("+", "-", "*", ":", "("))) == 1

is_compound <- function(part) length(split_call(part, c("+", "-", "("))) > 1

# Warns if a factor looks like a numeric column with a few cells of text.
warn_of_stray_text <- function(frame, rows = NULL) {
  for (name in names(Filter(is_labels, as.list(frame)))) {
    x <- frame[[name]]
    levels <- as.character(unique(x[!is.na(x)]))
    stray <- levels[is.na(suppressWarnings(as.double(levels)))]
    few <- length(levels) > 3 && length(stray) %in% seq_len(max(0.2 * length(levels), 1))
    if (few && !startsWith(name, "factor(") && mean(x %in% stray) <= 0.1) {
      row <- match(stray[1], x)
      caution(
        "Column ", name, " holds numbers but for \"", stray[1], "\" in row ", rows[row] %or% row,
        ", so it is taken as a factor with ", length(levels), " levels. Correct that cell, and ",
        "convert the column."
      )
    }
  }
}

# Returns the model frame of a formula that we fit, after checking for faults that R would either
# ignore or report obscurely.
checked_frame <- function(formula, data) {
  frame <- in_words(
    suppressWarnings(stats::model.frame(formula, data, na.action = stats::na.pass)),
    "Cannot evaluate the formula"
  )
  terms <- attr(frame, "terms")
  given <- or_null(stats::complete.cases(stats::get_all_vars(terms, data))) %or% FALSE
  for (name in names(Filter(is.numeric, as.list(frame)))) {
    check_defined(name, as.matrix(frame[[name]])[given, , drop = FALSE])
  }
  check_width(terms, frame)
  frame
}

check_defined <- function(name, values) {
  if (any(is.infinite(values))) {
    abort(
      "The term ", name, " is infinite in ", sum(is.infinite(values)), " rows, as the logarithm ",
      "of zero is. Drop or correct those rows, or use another term."
    )
  }
  if (any(is.nan(values))) {
    caution(
      name, " is undefined in ", sum(is.nan(rowSums(values))), " rows, as the logarithm of a ",
      "negative number is, and those rows are left out. Correct them, or use another term."
    )
  }
}

# This is the core's limit. It is checked here too, before any dummies are made.
max_columns <- 2000

# Checks a lower bound on the number of columns, before the model matrix is built.
check_width <- function(terms, frame) {
  uses <- attr(terms, "factors") > 0
  if (!length(uses)) return(invisible())
  frame <- as.list(frame)[seq_len(nrow(uses))]
  labelled <- vapply(frame, is_labels, TRUE)
  sizes <- vapply(frame, function(x) if (is_labels(x)) length(unique(x)) else NCOL(x), 1)
  advice <- "Absorb it as a fixed effect, after a bar in the formula"
  for (name in names(which(labelled & sizes > max_columns & rowSums(uses) > 0))) {
    abort(
      "The factor ", name, " has ", sizes[[name]], " levels, and the limit is ", max_columns,
      " columns. ", advice, ", or pool its levels; or, if it holds numbers as text, convert it."
    )
  }
  count <- function(sizes) apply(uses, 2, function(used) prod(sizes[used]))
  width <- max(count(sizes), sum(count(sizes - labelled)))
  if (width > max_columns) {
    abort(
      "These terms make ", format(width, scientific = FALSE), " columns, and the limit is ",
      max_columns, ". Use fewer terms. Has a factor many levels? ", advice, "."
    )
  }
}

# Converts integer64 columns to doubles. R's own functions would read the bits of an integer64 as if
# they were those of a double.
plain_numbers <- function(x) {
  if (inherits(x, "integer64")) return(bit64::as.double.integer64(x))
  if (!is.list(x) || is.environment(x)) return(x)
  for (k in which(vapply(x, inherits, TRUE, "integer64"))) x[[k]] <- plain_numbers(x[[k]])
  x
}
