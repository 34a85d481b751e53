# Finding and starting the Python core.

state <- new.env(parent = emptyenv())

install_hint <- paste(
  "Run wrtest::install_pywrtest(source), where `source` is the path or the git URL of the",
  "pywrtest repository"
)

#' Can the tests run here?
#'
#' Starts the Python core if it has not started yet. The Python used is the first of these:
#' 1. the host, in an R that rpy2 embeds;
#' 2. the one that reticulate runs already, or was told to by `RETICULATE_PYTHON` or
#'    [reticulate::use_python()];
#' 3. the environment that [install_pywrtest()] made;
#' 4. the active virtual environment, `.venv` in the working directory, or a Python on the `PATH`,
#'    if it has pywrtest.
#'
#' @return `TRUE`, or `FALSE` with the cause and the remedy in its attribute `"reason"`.
#' @examples
#' pywrtest_available()
#' @export
pywrtest_available <- function() {
  tryCatch(
    is.function(core()),
    wrtest_error = function(e) structure(FALSE, reason = conditionMessage(e))
  )
}

# The core's one entry point.
core <- function() {
  if (is.null(state$core)) {
    serve <- getOption("wrtest.serve") %or% start_python()
    check_version(call_core("version", serve = serve))
    state$core <- serve
  }
  state$core
}

check_version <- function(theirs) {
  ours <- as.character(utils::packageVersion("wrtest"))
  series <- function(version) strsplit(version, ".", fixed = TRUE)[[1]][1:2]
  if (!identical(series(ours), series(theirs))) {
    abort(
      "wrtest ", ours, " does not work with pywrtest ", theirs, ". ", install_hint,
      " at the same version, and restart R."
    )
  }
}

start_python <- function() {
  if (identical(commandArgs()[1], "rpy2")) { # reticulate would crash or hang here
    abort("This R runs inside Python. There, run: from pywrtest import rbridge; rbridge.connect()")
  }
  running <- reticulate::py_available()
  python <- if (running) reticulate::py_config()$python else find_python()
  module <- tryCatch(
    {
      if (!running && is.null(chosen_python())) {
        # Unlike use_python(), this outranks a pyproject.toml in the working directory.
        Sys.setenv(RETICULATE_PYTHON = python)
        on.exit(Sys.unsetenv("RETICULATE_PYTHON"))
      }
      outside_r({
        read_path_files()
        reticulate::import("pywrtest.rbridge._entry")
      })
    },
    error = function(e) {
      abort(
        "Cannot load pywrtest in ", python, ": ", trimws(conditionMessage(e)), "\n", install_hint,
        ", and restart R. If you chose that Python, install the repository there with pip."
      )
    }
  )
  module$serve
}

# reticulate can start a virtual environment as if it were a base installation. Debian's Python
# then skips the environment's .pth files, by which an editable install is found.
read_path_files <- function() {
  code <- c(
    "import os, site, sys",
    "folder = os.path.join(sys.prefix, 'lib', 'python%d.%d' % sys.version_info[:2])",
    "folder = os.path.join(folder, 'site-packages')",
    "virtual = os.path.isfile(os.path.join(sys.prefix, 'pyvenv.cfg'))",
    "if virtual and os.path.isdir(folder) and folder not in site.getsitepackages():",
    "    site.addsitedir(folder)"
  )
  reticulate::py_run_string(paste(code, collapse = "\n"), local = TRUE, convert = FALSE)
}

# The Python that the user has told reticulate to use. It has no public way to ask that does not
# also start, or even download, a Python.
chosen_python <- function() {
  variable <- Sys.getenv("RETICULATE_PYTHON")
  if (nzchar(variable)) return(variable)
  folder <- Sys.getenv("RETICULATE_PYTHON_ENV")
  if (dir.exists(folder)) return(venv_python(folder))
  get0(".globals", asNamespace("reticulate"))$required_python_version
}

# R can start only one Python, so each candidate is tried in a process of its own first.
find_python <- function() {
  chosen <- chosen_python()
  candidates <- chosen %or% c(
    venv_python(c(managed_environment(), setdiff(Sys.getenv("VIRTUAL_ENV"), ""), ".venv")),
    Sys.which(c("python3", "python"))
  )
  look <- "import sys, importlib.util as u; del sys.path[0]; sys.exit(not u.find_spec('pywrtest'))"
  for (python in unname(candidates)) {
    if (python_succeeds(python, look)) {
      check_python(python)
      return(file.path(normalizePath(dirname(python)), basename(python)))
    }
  }
  if (is.null(chosen)) abort("The Python package pywrtest is not installed. ", install_hint, ".")
  abort(
    "pywrtest is not installed in ", chosen, ", which RETICULATE_PYTHON or use_python() chose. ",
    "Install the repository there with pip; or restart R without that choice. ", install_hint, "."
  )
}

python_succeeds <- function(python, code) {
  status <- if (file.exists(python)) {
    or_null(outside_r(system2(python, c("-c", shQuote(code)), stdout = FALSE, stderr = FALSE)))
  }
  identical(status, 0L)
}

# R puts the system's libraries first on the path of every program that it starts. A Python from
# pyenv or conda would then load the system's libpython, and its own modules would fail.
outside_r <- function(expression) {
  before <- Sys.getenv("LD_LIBRARY_PATH")
  if (!nzchar(before)) return(expression)
  on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
  folders <- strsplit(before, ":", fixed = TRUE)[[1]]
  system_own <- grepl("^(/usr(/local)?)?/lib(64)?(/[^/]*-linux-[^/]*)?/?$", folders)
  Sys.setenv(LD_LIBRARY_PATH = paste(folders[!system_own], collapse = ":"))
  expression
}

is_usable_python <- function(python) {
  limit <- if (utils::packageVersion("reticulate") <= "1.28") "(3, 12)" else "(4,)"
  python_succeeds(python, paste("import sys; assert (3, 10) <= sys.version_info <", limit))
}

check_python <- function(python) {
  if (!is_usable_python(python)) {
    abort(
      "Cannot use ", python, ": pywrtest needs Python 3.10 or later, and reticulate 1.28 cannot ",
      "start 3.12 or later. Update reticulate, or give install_pywrtest() another `python`."
    )
  }
}

managed_environment <- function() file.path(tools::R_user_dir("wrtest", "data"), "python")

venv_python <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}
