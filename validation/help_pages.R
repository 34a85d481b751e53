# Gives spec_test() every regression that the help pages of some installed R packages fit.
#
#   Rscript validation/help_pages.R [options] [package ...]
#
#   --cache=FOLDER  where the fits and the verdicts are kept; by default R's cache for wrtest
#   --seconds=N     the processor time that a page's examples may take; by default 5
#   --capture       only run the examples and keep their fits
#   --again         test the kept fits again, after a change to wrtest
#   --again=TEXT    the same, but only on pages with a verdict that contains TEXT
#
# A run that was stopped resumes if it is started without --again. Each fit runs, is refused in our
# words, or fails; the exit status is 1 if any fails. Read the refusals too, since no script can
# tell whether they are true. Each page runs in a forked process, so this needs Linux or macOS.

default_packages <- c(
  "stats", "datasets", "splines", "MASS", "car", "AER", "nlme", "lme4", "plm", "estimatr", "survey",
  "mgcv", "survival", "boot", "lmtest", "sandwich", "glmnet", "geepack", "rms", "pscl", "quantreg",
  "ordinal", "nnet", "robustbase", "dynlm", "fixest"
)

fitters <- c(
  "lm", "aov", "manova", "glm", "nls", "loess", "update", "step", "stepAIC", "glm.nb", "rlm", "lqs",
  "polr", "glmmPQL", "lm.gls", "lm.ridge", "ivreg", "tobit", "dynlm", "tslm", "lme", "gls", "gnls",
  "nlme", "lmList", "nlsList", "lmer", "glmer", "glmer.nb", "nlmer", "plm", "pggls", "pgmm", "pvcm",
  "pmg", "pcce", "pht", "lm_robust", "lm_lin", "iv_robust", "svyglm", "svycoxph", "svyolr",
  "svysurvreg", "svyivreg", "svynls", "gam", "bam", "gamm", "coxph", "survreg", "clogit", "aareg",
  "cch", "glmnet", "cv.glmnet", "bigGlm", "geeglm", "geese", "ordgee", "ols", "Glm", "Gls", "lrm",
  "orm", "cph", "psm", "Rq", "bj", "zeroinfl", "hurdle", "rq", "nlrq", "crq", "rqss", "dynrq",
  "clm", "clm2", "clmm", "clmm2", "multinom", "lmrob", "glmrob", "nlrob", "ltsReg", "feols",
  "fepois", "feglm", "fenegbin", "femlm"
)

# Running the examples -----------------------------------------------------------------------------

# Returns the parsed examples of each page that calls a fitter and names no address. The parts that
# their authors marked as not to be run or tested are left out.
examples_of <- function(package) {
  pages <- tools::Rd_db(package)
  code <- lapply(pages, function(page) {
    file <- tempfile(tmpdir = tempdir(check = TRUE))
    on.exit(unlink(file))
    tools::Rd2ex(page, file, commentDonttest = TRUE)
    if (file.exists(file)) tryCatch(parse(file, keep.source = FALSE), error = function(e) NULL)
  })
  names(code) <- make.names(sub("[.]Rd$", "", basename(names(pages))), unique = TRUE)
  Filter(function(x) any(all.names(x) %in% fitters) && !any(grepl("://", deparse(x))), code)
}

# Makes R's ways to reach the network, and system(), raise an error, in this process.
go_offline <- function() {
  refuse <- function(...) stop("The examples run offline.")
  replace_function <- function(name, by, places) {
    for (place in places) {
      unlockBinding(name, place)
      assign(name, by, place)
    }
  }
  in_base <- c("url", "socketConnection", "serverSocket", "curlGetHeaders", "system", "system2")
  for (name in in_base) replace_function(name, refuse, list(baseenv()))
  for (name in c("download.file", "make.socket", "browseURL", "install.packages")) {
    replace_function(name, refuse, list(asNamespace("utils"), as.environment("package:utils")))
  }
  # file() opens an address too.
  open_file <- file
  local_file <- function(description = "", ...) {
    if (any(grepl("://", description))) refuse() else open_file(description, ...)
  }
  replace_function("file", local_file, list(baseenv()))
}

# Returns `code` with each call of a fitter passed through the function `keep`.
with_capture <- function(code, keep) {
  if (!is.call(code)) return(code)
  name <- sub(".*::", "", deparse(code[[1]])[1])
  if (name %in% c("~", "quote", "bquote", "substitute", "expression")) return(code)
  original <- deparse1(code)
  for (k in seq_along(code)[-1]) if (is.call(code[[k]])) code[[k]] <- with_capture(code[[k]], keep)
  if (name %in% fitters) as.call(list(keep, code, original)) else code
}

# Returns the objects outside packages that a fit may need again, such as its data.
objects_for <- function(fit, code) {
  parts <- list(str2lang(code), try(stats::getCall(fit), TRUE), try(stats::formula(fit), TRUE))
  named <- unlist(lapply(Filter(is.language, parts), all.names))
  places <- lapply(rev(grep("^package:|^Autoloads$", search(), invert = TRUE)), as.environment)
  objects <- do.call(c, lapply(places, as.list))
  objects[names(objects) %in% named | vapply(objects, is.function, TRUE)]
}

# Runs one page, and saves each fit as soon as it is made. A call in a loop is saved once.
run_page <- function(code, package, folder, seconds) {
  seen <- character()
  step <- 0
  keep <- function(fit, text) {
    if (is_fit(fit) && !paste(step, text) %in% seen) {
      seen <<- c(seen, paste(step, text))
      record <- list(
        fit = fit, code = text, objects = objects_for(fit, text), packages = .packages(),
        options = options()[c("contrasts", "na.action")]
      )
      save_whole(record, file.path(folder, sprintf("fit-%03d.rds", length(seen))))
    }
    invisible(fit)
  }
  rm(list = ls(globalenv()), envir = globalenv())
  # Some pages quit if they lack a package. That would delete the parent's temporary folder.
  for (name in c("q", "quit")) assign(name, function(...) NULL, globalenv())
  library(package, character.only = TRUE)
  grDevices::pdf(NULL)
  set.seed(1)
  for (expression in code) {
    step <- step + 1
    left <- seconds - sum(proc.time()[1:2])
    if (left <= 0) return("stopped")
    setTimeLimit(cpu = left)
    try(eval(with_capture(expression, keep), globalenv()), silent = TRUE)
    setTimeLimit()
  }
  "finished"
}

is_fit <- function(x) (is.list(x) || isS4(x)) && is.object(x) && !inherits(x, not_fits)

# These classes come from update() too.
not_fits <- c(
  "trellis", "data.frame", "survey.design", "svyrep.design", "groupedData", "corStruct", "varFunc",
  "reStruct", "modelStruct", "imputationList", "factanal", "gam.prefit", "general.family"
)

# A file that is only half written is never left under its name.
save_whole <- function(value, file) {
  saveRDS(value, paste0(file, ".part"), compress = FALSE)
  file.rename(paste0(file, ".part"), file)
}

# Evaluates `expression` in a silent fork, in a folder of its own. Returns NULL if the fork dies or
# outlasts `seconds` on the clock, as compiled code can despite R's own time limit.
in_fork <- function(expression, seconds) {
  # A fork that crashes takes the session's temporary folder with it.
  folder <- tempfile(tmpdir = tempdir(check = TRUE))
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  job <- parallel::mcparallel(silent = TRUE, {
    setwd(folder)
    sink(file(nullfile(), "w"), type = "message")
    go_offline()
    expression
  })
  deadline <- Sys.time() + seconds
  while (Sys.time() < deadline) {
    value <- suppressWarnings(parallel::mccollect(job, wait = FALSE, timeout = 1))
    if (!is.null(value)) return(if (!inherits(value[[1]], "try-error")) value[[1]])
  }
  tools::pskill(job$pid, tools::SIGKILL)
  suppressWarnings(parallel::mccollect(job))
  NULL
}

capture_package <- function(package, cache, seconds) {
  list_file <- file.path(cache, paste0(package, ".rds"))
  if (!file.exists(list_file)) save_whole(examples_of(package), list_file)
  pages <- readRDS(list_file)
  folders <- file.path(cache, package, names(pages))
  for (k in which(!file.exists(file.path(folders, "ending.rds")))) {
    loadNamespace(package)
    dir.create(folders[k], recursive = TRUE, showWarnings = FALSE)
    ending <- in_fork(run_page(pages[[k]], package, folders[k], seconds), 6 * seconds)
    save_whole(identical(ending, "finished"), file.path(folders[k], "ending.rds"))
  }
  folders
}

# Testing the fits ---------------------------------------------------------------------------------

# Tests one saved fit among the objects and packages that it was made with.
verdict_on <- function(file) {
  record <- readRDS(file)
  rm(list = ls(globalenv()), envir = globalenv())
  list2env(as.list(record$objects), globalenv())
  for (package in rev(record$packages)) library(package, character.only = TRUE)
  options(record$options)
  warned <- list()
  outcome <- withCallingHandlers(
    tryCatch(
      eval(quote(wrtest::spec_test(fit, n_boot = 19, seed = 1, n_jobs = 1)), record, globalenv()),
      error = identity
    ),
    warning = function(w) warned <<- c(warned, list(w))
  )
  foreign <- Filter(function(w) !inherits(w, "wrtest_warning"), warned)
  text <- if (inherits(outcome, "error")) conditionMessage(outcome) else ""
  verdict <- if (nzchar(text)) "fails" else "runs"
  if (inherits(outcome, "wrtest_error") && !grepl("pywrtest failed", text)) verdict <- "refused"
  if (verdict == "runs" && (length(foreign) || !is.finite(outcome$statistic))) {
    verdict <- "fails"
    text <- toString(c("A raw warning, or no statistic", lapply(foreign, conditionMessage)))
  }
  data.frame(
    file = basename(file), class = class(record$fit)[1], code = record$code, verdict = verdict,
    message = text, warnings = paste(lapply(warned, conditionMessage), collapse = " | ")
  )
}

# Deletes the verdicts of each page that has one with `text` in it.
forget_verdicts <- function(folders, text) {
  for (saved in Filter(file.exists, file.path(folders, "verdicts.rds"))) {
    if (any(grepl(text, unlist(readRDS(saved)), fixed = TRUE))) unlink(saved)
  }
}

test_page <- function(folder) {
  saved <- file.path(folder, "verdicts.rds")
  verdicts <- if (file.exists(saved)) readRDS(saved)
  files <- list.files(folder, "^fit-.*rds$", full.names = TRUE)
  if (length(files) && is.null(verdicts)) {
    start_python()
    loadNamespace(basename(dirname(folder)))
    verdicts <- in_fork(do.call(rbind, lapply(files, verdict_on)), 60 + 10 * length(files))
    if (is.null(verdicts)) {
      verdicts <- data.frame(
        file = basename(files), class = "", code = "", verdict = "fails",
        message = "The tests of this page crashed or ran out of time.", warnings = ""
      )
    }
    verdicts$page <- paste0(basename(dirname(folder)), "::", basename(folder))
    save_whole(verdicts, saved)
  }
  verdicts
}

# Starts Python before the forks, which would otherwise each have to.
start_python <- function() {
  if ("wrtest" %in% loadedNamespaces()) return(invisible())
  wrtest::spec_test(stats::glm(carb ~ wt, "poisson", datasets::mtcars), n_boot = 19, n_jobs = 1)
}

# The report ---------------------------------------------------------------------------------------

# These refusals say that a fit leaves nothing to test: it has no covariate, fits its data exactly,
# or has too few rows, events, periods or clusters for any test.
nothing_to_test <- "saturated|nothing to test|perfect fit|^Too few"

report <- function(verdicts, finished) {
  cat("Fits that run, by class:\n")
  print(sort(table(verdicts$class[verdicts$verdict == "runs"], dnn = NULL), decreasing = TRUE))
  for (verdict in c("refused", "fails")) {
    some <- verdicts[verdicts$verdict == verdict, ]
    groups <- split(some, gsub("[0-9][0-9,]*", "N", some$message))
    for (group in groups[order(-vapply(groups, nrow, 1))]) {
      cat(sprintf("\n%s, %d: %s\n", verdict, nrow(group), group$message[1]))
      writeLines(utils::head(sprintf("    %s: %s", group$page, strtrim(group$code, 100)), 3))
    }
  }
  counts <- table(factor(verdicts$verdict, c("runs", "refused", "fails")))
  cat(sprintf(
    "\n%d fits from %d pages, of which %d were cut short: %d run, %d are refused and %d fail.\n",
    nrow(verdicts), length(finished), sum(!finished), counts[1], counts[2], counts[3]
  ))
  is_empty <- verdicts$verdict == "refused" & grepl(nothing_to_test, verdicts$message)
  cat(sprintf(
    "%d have nothing to test, and %.1f%% of the other %d run.\n",
    sum(is_empty), 100 * counts[1] / sum(!is_empty), sum(!is_empty)
  ))
}

main <- function(arguments) {
  option <- function(name, default = NULL) {
    given <- grep(paste0("^--", name, "(=|$)"), arguments, value = TRUE)
    if (length(given)) sub("^[^=]*=?", "", given[1]) else default
  }
  known <- grepl("^--(cache=.|seconds=[0-9.]+$|capture$|again(=|$))|^[^-]", arguments)
  if (!all(known)) stop("Unknown option ", arguments[!known][1], "; see the top of this script.")
  cache <- option("cache", file.path(tools::R_user_dir("wrtest", "cache"), "help-pages"))
  dir.create(cache, recursive = TRUE, showWarnings = FALSE)
  packages <- grep("^--", arguments, value = TRUE, invert = TRUE)
  if (!length(packages)) packages <- default_packages
  installed <- vapply(packages, function(name) nzchar(system.file(package = name)), TRUE)
  if (!all(installed)) message("Not installed: ", toString(packages[!installed]))
  seconds <- as.double(option("seconds", 5))
  folders <- unlist(lapply(packages[installed], capture_package, normalizePath(cache), seconds))
  if (!is.null(option("capture"))) return(0)
  if (!is.null(option("again"))) forget_verdicts(folders, option("again"))
  verdicts <- do.call(rbind, lapply(folders, test_page))
  if (is.null(verdicts)) stop("The help pages of these packages fit no regression.")
  utils::write.csv(verdicts, file.path(cache, "verdicts.csv"), row.names = FALSE)
  report(verdicts, vapply(file.path(folders, "ending.rds"), readRDS, TRUE))
  cat("Every verdict is in", file.path(cache, "verdicts.csv"), "\n")
  as.integer(any(verdicts$verdict == "fails"))
}

# The examples own the global environment, so this script moves out of it.
local({
  script <- list2env(as.list(globalenv()), parent = as.environment("package:stats"))
  for (name in names(Filter(is.function, as.list(script)))) environment(script[[name]]) <- script
  quit(status = script$main(commandArgs(trailingOnly = TRUE)))
})
