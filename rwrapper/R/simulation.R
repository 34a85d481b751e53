#' Designs for a simulation study
#'
#' `paper_design()` is one of the five designs of Tan, Guo and Zhu at any size: a linear mean, plus
#' `a` times a departure, plus standard normal errors. `paper_designs()` lists the 128 of their
#' Tables 1-5, or some of them. `study_design()` is a design of your own.
#'
#' @param model `"H11"`, `"H12"`, `"H21"`, `"H22"` or `"H23"`.
#' @param n,p The numbers of rows and of covariates. In `paper_designs()`, these, `model` and
#'   `covariance` are the values to keep, by default all.
#' @param a The size of the departure: 0 is the null, and the default is the paper's alternative.
#' @param covariance Of the normal covariates: `"identity"`, or `"ar"` for `2^-abs(i - j)`.
#' @param intercept Whether the model is fitted with an intercept. The paper's tables match fits
#'   without one.
#' @param hypothesis `"null"` or `"alternative"`, to keep only those designs.
#' @param name The name of the design in a study's table.
#' @param generate A function of no arguments that draws one data set with R's generator, and
#'   returns an [lm()] or [nls()] fit to it.
#' @param labels A named list of numbers, strings or flags. Each becomes a column of the table.
#' @return A design, or from `paper_designs()` a list of them, for [run_study()].
#' @examplesIf pywrtest_available()
#' paper_design("H12", n = 100, p = 4)
#' length(paper_designs(hypothesis = "alternative"))
#' study_design("square", labels = list(n = 80), generate = function() {
#'   x <- rnorm(80)
#'   y <- x^2 + rnorm(80)
#'   lm(y ~ x)
#' })
#' @export
paper_design <- function(model, n, p, a = NULL, covariance = "identity", intercept = FALSE) {
  options <- list(
    model = model, n = n, p = p, a = a, covariance = covariance, intercept = intercept
  )
  as_design(call_core("paper_design", simple_options(options)))
}

#' @rdname paper_design
#' @export
paper_designs <- function(model = NULL, n = NULL, p = NULL, covariance = NULL, hypothesis = NULL,
                          intercept = FALSE) {
  lapply(call_core("paper_designs", simple_options(as.list(environment()))), as_design)
}

#' @rdname paper_design
#' @export
study_design <- function(name, generate, labels = list()) {
  if (!is_string(name)) abort("`name` must be one string.")
  if (!is.function(generate)) abort("`generate` must be a function that returns a fit.")
  labels <- simple_options(as.list(labels))
  if (!all(nzchar(labels_or(labels, ""))) || any(lengths(labels) != 1)) {
    abort("`labels` must be a named list of single numbers, strings or flags.")
  }
  as_design(list(name = name, labels = labels, generate = generate))
}

as_design <- function(parts) structure(parts, class = "wrtest_design")

#' @export
print.wrtest_design <- function(x, ...) {
  labels <- sprintf(", %s = %s", names(x$labels), vapply(x$labels, format, ""))
  writeLines(paste0("Design ", x$name, paste(labels, collapse = "")))
  invisible(x)
}

#' The rejection rates that the paper prints
#'
#' The 640 rates of Tables 1-5 of Tan, Guo and Zhu (arXiv 2201.12537), at level 0.05, from 1,000
#' replications and 500 bootstrap draws.
#'
#' @return A data frame with the columns `model`, `covariance`, `a`, `n`, `p`, `test` and
#'   `rejection_rate`.
#' @examplesIf pywrtest_available()
#' head(paper_tables())
#' @export
paper_tables <- function() call_core("paper_tables")

#' Estimate how often each test rejects under each design
#'
#' Each replication has its own seed, so a row depends neither on the workers nor on what else is
#' in the study. With the paper's designs, the numbers are those of Python's `run_study`.
#'
#' @param designs A design or a list of them (see [paper_design()]); the list's names rename them.
#' @param tests Short names, as in [compare_tests()]. To set options, give a named list whose
#'   elements are lists, such as `list(fast = list("cvm", reestimate = "coefficients"))`.
#' @param n_rep Replications of each design, or a function from a design to that number.
#' @param level One or more levels. A test rejects when its p-value is at most the level.
#' @param n_boot Bootstrap draws. By default each test keeps its own.
#' @param seed A whole number. By default it is drawn from R's generator, but a resumed study keeps
#'   its first seed.
#' @param n_jobs Threads; -1 for every core. Designs of your own run on one.
#' @param progress Whether to show a bar.
#' @param checkpoint A file that receives results as they come. The same call resumes from it, and
#'   one with other settings is refused. A design of your own counts as changed if its code or the
#'   variables that it names have changed.
#' @return A data frame with a row for each design, test and level: the design's labels,
#'   `rejection_rate`, its standard error `mc_se`, the numbers of `replications` that gave a p-value
#'   and that `failed`, and the first `error`.
#' @seealso [plot_power()]
#' @examplesIf pywrtest_available()
#' run_study(paper_design("H12", n = 100, p = 2), c("cvm", "tcvm"), n_rep = 20, n_boot = 99)
#' @export
run_study <- function(designs, tests, n_rep = 1000, level = 0.05, n_boot = NULL, seed = NULL,
                      n_jobs = NULL, progress = NULL, checkpoint = NULL) {
  if (!is.null(checkpoint) && !is_string(checkpoint)) abort("`checkpoint` must be one path.")
  resumed <- !is.null(checkpoint) && isTRUE(file.size(checkpoint) > 0)
  options <- simple_options(list(
    level = level, n_boot = n_boot, rng = check_seed(seed) %or% if (!resumed) draw_seed(),
    n_jobs = n_jobs, progress = progress, checkpoint = checkpoint
  ))
  study <- list(designs = study_designs(designs, n_rep), tests = study_tests(tests))
  call_core("run_study", c(study, options))
}

labels_or <- function(items, defaults) {
  given <- names(items) %or% character(length(items))
  ifelse(nzchar(given), given, defaults)
}

study_designs <- function(designs, n_rep) {
  if (inherits(designs, "wrtest_design")) designs <- list(designs)
  if (!is.list(designs) || !all(vapply(designs, inherits, TRUE, "wrtest_design"))) {
    abort("`designs` must come from paper_design(), paper_designs() or study_design().")
  }
  names <- labels_or(designs, vapply(designs, `[[`, "", "name"))
  Map(unname(designs), names, f = function(design, name) {
    count <- simple_options(list(n_rep = if (is.function(n_rep)) n_rep(design) else n_rep))
    design$name <- name
    generate <- design$generate
    if (!is.null(generate)) {
      design$code <- fingerprint(generate)
      design$generate <- function(seed) read_model(with_seed(seed, generate()), NULL)$parts
    }
    c(unclass(design), count)
  })
}

# Returns a digest of a function's code, and of the user's own variables and functions that it
# names.
fingerprint <- function(generate) {
  contents <- function(value, seen) {
    if (!is.function(value)) return(if (is.atomic(value) || is.data.frame(value)) value)
    scope <- environment(value)
    if (is.null(scope) || isNamespace(scope)) return(NULL)
    names <- setdiff(sort(unique(all.names(body(value))), method = "radix"), seen)
    list(deparse(value), lapply(names, function(name) contents(get0(name, scope), c(seen, names))))
  }
  file <- tempfile()
  on.exit(unlink(file))
  # The header, which names the version of R, is left out.
  writeBin(serialize(contents(generate, NULL), NULL, version = 2)[-(1:14)], file)
  unname(tools::md5sum(file))
}

study_tests <- function(tests) {
  tests <- lapply(c(tests), function(test) as.list(c(test)))
  names <- vapply(tests, function(test) short_name(if (length(test)) test[[1]]), "")
  labels <- labels_or(tests, names)
  for (label in labels[duplicated(labels)]) {
    abort("Two tests are labelled \"", label, "\"; give each a name in the list.")
  }
  Map(unname(tests), names, labels, f = function(test, name, label) {
    if (!all(nzchar(labels_or(test, "")[-1]))) abort("The options of a test must have names.")
    if ("seed" %in% names(test)) abort("Give `seed` to run_study(), not to a test.")
    list(label = label, name = name, options = simple_options(test[-1]))
  })
}
