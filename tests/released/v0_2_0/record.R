# The R side of record.py.

library(wrtest)
stopifnot(packageVersion("wrtest") == "0.2.0")
source("cases.R")

dput(signatures(), "signatures.txt")

unlink("r-finished.jsonl")
stored <- list(
  results = results(), lassos = lassos(), suggestion = suggestion(), comparison = comparison(),
  designs = designs(), table = study(designs(), "r-finished.jsonl")
)
stopifnot(stored$table$failed == 0)
stored$printed <- lapply(
  c(stored$results, stored$lassos, list(stored$suggestion), stored$designs), printed
)
stored$tidied <- lapply(stored$results, function(result) as.data.frame(broom::tidy(result)))
saveRDS(stored, "stored.rds")

content <- readBin("r-finished.jsonl", "raw", file.size("r-finished.jsonl"))
half <- (length(content) + match(charToRaw("\n"), content)) %/% 2
writeBin(content[seq_len(half)], "r-half.jsonl")
