# Requests to the Python core. They are sent as serialised plain values, whether R or Python is the
# host.

call_core <- function(operation, arguments = list(), serve = core()) {
  request <- as_message(list(operation = operation, arguments = arguments))
  # When it returns, reticulate restores whatever state a callback left in the random number
  # generator. keeping_generator() undoes that.
  reply <- unserialize(keeping_generator(serve(request$bytes, request$callback)))
  for (text in reply$warnings) warning(warningCondition(text, class = "wrtest_warning"))
  if (reply$interrupt) {
    signalCondition(structure(list(), class = c("interrupt", "condition")))
    invokeRestart("abort")
  }
  if (!is.null(reply$error)) abort(reply$error)
  reply$value
}

# Serialises `value`, with a number in place of each function. Returns the bytes, and the callback
# that runs those functions.
as_message <- function(value) {
  functions <- list()
  lasting <- Inf
  register <- function(f) {
    functions[[length(functions) + 1]] <<- f
    list(.function = length(functions))
  }
  as_bytes <- function(x) serialize(plain(x, register), NULL, xdr = FALSE, version = 2)
  callback <- function(bytes) {
    call <- unserialize(bytes)
    reply <- tryCatch(
      # An optimiser may step outside a function's domain. The core handles the resulting NaNs.
      list(value = suppressWarnings(do.call(functions[[call[[1]]]], call[[2]]))),
      error = function(e) list(error = conditionMessage(e)),
      interrupt = function(e) list(interrupt = TRUE)
    )
    # Each replication of a study brings a mean function, which is not needed once the next arrives.
    if (is.list(reply$value)) functions <<- functions[seq_len(lasting)]
    as_bytes(reply)
  }
  bytes <- as_bytes(value)
  lasting <- length(functions)
  list(bytes = bytes, callback = callback)
}

# Removes every attribute that the core does not read. It reads dimensions, levels, and the names of
# lists and data frames.
plain <- function(x, register) {
  if (is.function(x)) return(register(x))
  if (is.data.frame(x)) return(plain_frame(x))
  if (is.list(x)) {
    return(stats::setNames(lapply(unclass(x), plain, register), as_utf8(names(x))))
  }
  if (is.factor(x)) return(structure(as.integer(x), levels = as_utf8(levels(x))))
  if (is.character(x)) x[] <- as_utf8(x)
  if (!is.null(attributes(x))) attributes(x) <- list(dim = dim(x))
  x
}

plain_frame <- function(frame) {
  columns <- lapply(frame, function(x) plain(if (is.factor(x)) x else array(x)))
  structure(columns, names = as_utf8(names(frame)), row.names = seq_len(nrow(frame)))
}

# Converts text to UTF-8. In the C locale, enc2utf8() would escape the bytes of text that is already
# UTF-8.
as_utf8 <- function(text) {
  if (is.null(text)) return(NULL)
  ifelse(Encoding(text) == "unknown" & validUTF8(text), text, enc2utf8(text))
}

# Checks that each option is a plain number, string or flag. The core checks their values.
simple_options <- function(options) {
  for (name in names(options)) {
    value <- options[[name]]
    simple <- !is.object(value) && typeof(value) %in% c("logical", "integer", "double", "character")
    if (!is.null(value) && !simple) {
      abort("`", name, "` cannot be a ", class(value)[1], "; give a number, a string or a flag.")
    }
  }
  options
}

# Answers a request in the other direction, from Python to the R session that it embeds.
answer_python <- function(request, fit = NULL) {
  reply <- tryCatch(
    list(value = switch(request$task,
      describe = describe_for_python(fit),
      reference_tests = reference_tests(fit, n_boot = request$n_boot, seed = request$seed),
      run_references = run_references(request$parts, request$n_boot, request$seed)
    )),
    error = function(e) {
      list(error = conditionMessage(e), unsupported = inherits(e, "wrtest_unsupported"))
    }
  )
  as_message(reply)
}

describe_for_python <- function(fit) {
  fit <- read_model(fit, NULL)
  if (!is.null(fit$parts$wide)) return(list(model = fit$parts))
  fit$parts$row_names <- array(row_names_at(fit, seq_len(fit$total)))
  fit$parts <- c(fit$parts, writing_parts(fit))
  behind <- variables_for_core(fit, list(cluster = FALSE))
  fit$parts$spellings <- behind$spellings
  variables <- all_variables(fit)
  variables[names(behind$variables)] <- behind$variables
  list(model = fit$parts, variables = variables, response = deparse1(fit$formula[[2]]))
}
