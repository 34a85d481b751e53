# The R side of record.py.

library(wrtest)
stopifnot(packageVersion("wrtest") == "0.1.0")

exported <- sort(getNamespaceExports("wrtest"))
dput(lapply(stats::setNames(nm = exported), function(name) lapply(formals(name), deparse)),
     "signatures.txt")

fit <- lm(mpg ~ wt + hp, mtcars)
results <- list(spec_test(fit, n_boot = 39, seed = 1), cvm_test(fit, n_boot = 19, seed = 1))
unlink("r-finished.jsonl")
source("study.R")
table <- study("r-finished.jsonl")
printed <- lapply(results, function(result) utils::capture.output(print(result)))
saveRDS(list(results = results, printed = printed, table = table), "stored.rds")
