#' Install the Python core
#'
#' Makes a virtual environment for wrtest alone, and installs pywrtest and its dependencies there
#' with pip. Later sessions find it by themselves. Run it again to update; to remove it, delete
#' `tools::R_user_dir("wrtest")`.
#'
#' @param source The pywrtest repository: the path of a copy, a git URL (which may end in
#'   `@tag`), or the path of a built wheel. By default, the repository that remotes installed this
#'   package from.
#' @param python The Python to build the environment on, 3.10 or later. By default the first
#'   suitable one on the `PATH`.
#' @param lasso Whether to install scikit-learn too, which [lasso_model()] needs.
#' @return The path of the environment's Python, invisibly.
#' @seealso [pywrtest_available()]
#' @examples
#' \dontrun{
#' install_pywrtest("path/to/pywrtest")
#' }
#' @export
install_pywrtest <- function(source = NULL, python = NULL, lasso = FALSE) {
  extras <- pip_extras(lasso)
  requirement <- pip_requirement(source %or% own_repository(utils::packageDescription("wrtest")))
  target <- venv_python(managed_environment())
  if (!is.null(python) || !python_succeeds(target, "import pip") || !is_usable_python(target)) {
    make_environment(base_python(python))
  }
  pip <- c("-m", "pip", "install", "--quiet", "--disable-pip-version-check")
  installed <- python_succeeds(target, "import importlib.metadata as m; m.version('pywrtest')")
  message("Installing pywrtest in ", managed_environment())
  # pip keeps an installed package whose version is the same, even if its code is not.
  if (installed) run(target, c(pip, "--force-reinstall", "--no-deps", requirement))
  run(target, c(pip, requirement, extras))
  if (!is.null(state$core) || (isNamespaceLoaded("reticulate") && reticulate::py_available())) {
    message("Python is running already. Restart R to use the new installation.")
  } else if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    message("RETICULATE_PYTHON names another Python. Unset it to use the new installation.")
  }
  invisible(target)
}

pip_extras <- function(lasso) {
  if (!isTRUE(lasso) && !isFALSE(lasso)) abort("`lasso` must be TRUE or FALSE.")
  if (lasso) "scikit-learn>=1.3"
}

own_repository <- function(description) {
  url <- description$RemoteUrl
  switch(description$RemoteType %or% "none",
    github = paste0(
      "https://github.com/", description$RemoteUsername, "/", description$RemoteRepo, "@",
      description$RemoteSha
    ),
    xgit = ,
    git2r = paste0(if (dir.exists(url)) "file://", url, "@", description$RemoteSha),
    abort("Give `source`: the path or the git URL of the pywrtest repository.")
  )
}

# A bare name would make pip install whatever has that name on an index.
pip_requirement <- function(source) {
  if (!is_string(source)) abort("`source` must be one path or git URL.")
  if (file.exists(source)) {
    if (dir.exists(source) && !file.exists(file.path(source, "pyproject.toml"))) {
      abort("`source` has no pyproject.toml. Give the top folder of the pywrtest repository.")
    }
    return(normalizePath(source))
  }
  source <- sub("^(\\w+@[[:alnum:].-]+):", "ssh://\\1/", source)
  if (!grepl("^(git\\+)?(https?|ssh|git|file)://", source)) {
    abort("`source` must be a path that exists, or a git URL; got \"", source, "\".")
  }
  if (grepl("^git\\+|\\.whl$|\\.tar\\.gz$", source)) source else paste0("git+", source)
}

base_python <- function(python) {
  if (!is.null(python)) {
    if (!is_string(python)) abort("`python` must be the name or the path of one program.")
    python <- if (file.exists(python)) python else unname(Sys.which(python))
    if (!nzchar(python)) abort("`python` was not found; give its full path.")
    check_python(python)
    return(python)
  }
  candidates <- c(Sys.which(c("python3", "python", paste0("python3.", 14:10))), "/usr/bin/python3")
  Find(is_usable_python, unname(candidates)) %or% abort(
    "No suitable Python was found. Install Python 3.10 or later (3.10 or 3.11 for reticulate ",
    "1.28), or give its path in `python`."
  )
}

make_environment <- function(python) {
  if (!python_succeeds(python, "import venv, ensurepip")) {
    abort(python, " cannot make environments. On Debian or Ubuntu: apt-get install python3-venv")
  }
  run(python, c("-m", "venv", "--clear", managed_environment()))
}

run <- function(program, arguments) {
  output <- outside_r(
    suppressWarnings(system2(program, shQuote(arguments), stdout = TRUE, stderr = TRUE))
  )
  if (!is.null(attr(output, "status"))) {
    abort("The installation failed:\n", paste(utils::tail(output, 20), collapse = "\n"))
  }
}
