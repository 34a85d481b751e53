# What R adds to a call at n = 600, p = 22: the time of a call from R, less the time that the same
# call spends in Python's test function.

library(wrtest)

calls <- 50

set.seed(1)
data <- as.data.frame(matrix(rnorm(600 * 22), 600))
data$y <- rowSums(data) + rnorm(600)
fit <- lm(y ~ ., data)

milliseconds <- function(expression) {
  start <- Sys.time()
  force(expression)
  1000 * as.numeric(Sys.time() - start, units = "secs")
}
cat(sprintf("First call, which starts Python: %.0f ms\n", milliseconds(tcvm_test(fit))))

# Timing both within one call keeps the machine's noise out of their difference.
timer <- reticulate::py_run_string(local = TRUE, "
def install():
    import functools, time
    from pywrtest._compare import TESTS
    from pywrtest.rbridge import _entry

    spent = [0.0]

    def timed(test, *args, **options):
        start = time.perf_counter()
        result = test(*args, **options)
        spent[0] = 1000 * (time.perf_counter() - start)
        return result

    for name, test in TESTS.items():
        timed_test = functools.partial(timed, test)
        _entry._OPERATIONS[name + '_test'] = functools.partial(_entry.run_test, timed_test)
    return lambda: spent[0]
")
time_in_python <- timer$install()

cases <- alist(
  spec_test(fit, seed = 1),
  cvm_test(fit, seed = 1),
  tcvm_test(fit),
  tcvm_test(y ~ ., data),
  tcvm_test(fit, variance = ~ V1 + V2)
)
rows <- lapply(cases, function(case) {
  times <- replicate(calls, c(milliseconds(eval(case)), time_in_python()))
  data.frame(
    call = deparse(case), from_r = median(times[1, ]), in_python = median(times[2, ]),
    added = median(times[1, ] - times[2, ])
  )
})
table <- do.call(rbind, rows)
cat("Medians of", calls, "calls, in ms:\n")
print(table, digits = 2, row.names = FALSE)
