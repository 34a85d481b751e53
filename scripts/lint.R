# Lints all R code in the repository. The package must be installed, for its names to be known.

files <- list.files(".", "\\.(R|Rmd)$", recursive = TRUE)
files <- files[!grepl("^build/|\\.Rcheck/", files)]
linters <- lintr::linters_with_defaults(lintr::line_length_linter(100))
# Defaults that only later versions of lintr have would make the verdict depend on the system.
linters <- linters[setdiff(names(linters), c("indentation_linter", "return_linter"))]

found <- 0
for (file in files) {
  lints <- lintr::lint(file, linters = linters, parse_settings = FALSE)
  if (length(lints)) print(lints)
  found <- found + length(lints)
}
cat(found, "lints in", length(files), "R files\n")
quit(status = as.integer(found > 0))
