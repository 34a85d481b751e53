# Lints all R code in the repository. The package must be installed, for its names to be known.

files <- list.files(".", "\\.(R|Rmd)$", recursive = TRUE)
files <- files[!grepl("^build/|\\.Rcheck/", files)]

# The linters are named, because the default ones differ between versions of lintr.
known <- getNamespaceExports("lintr")
chosen <- c(
  "assignment", "brace", "commas", "commented_code", "equals_na", "function_left_parentheses",
  "infix_spaces", "object_length", "object_name", "object_usage", "paren_body", "pipe_continuation",
  "semicolon", "seq", "spaces_inside", "spaces_left_parentheses", "T_and_F_symbol",
  "trailing_blank_lines", "trailing_whitespace", "vector_logic",
  # These two were renamed in lintr 3.1.
  if ("quotes_linter" %in% known) c("quotes", "whitespace") else c("single_quotes", "no_tab"),
  # Later versions of lintr no longer bring the package that this one needs.
  if (requireNamespace("cyclocomp", quietly = TRUE)) "cyclocomp"
)
linters <- lapply(stats::setNames(nm = paste0(chosen, "_linter")), function(name) {
  getExportedValue("lintr", name)()
})
linters$line_length_linter <- lintr::line_length_linter(100)

found <- 0
for (file in files) {
  lints <- lintr::lint(file, linters = linters, parse_settings = FALSE)
  if (length(lints)) print(lints)
  found <- found + length(lints)
}
cat(found, "lints in", length(files), "R files\n")
quit(status = as.integer(found > 0))
