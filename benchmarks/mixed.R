# The time of spec_test() on two large mixed fits, beside that of the fit itself. Times are seconds
# of the processor. Memory is the peak of the whole process, with R, Python and the fit in it.

library(wrtest)

seconds <- function(expression) sum(system.time(expression)[c("user.self", "sys.self")])

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  round(as.numeric(gsub("\\D", "", line)) / 1024)
}

cases <- alist(
  VerbAgg = lme4::glmer(
    r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), lme4::VerbAgg, binomial
  ),
  InstEval = lme4::lmer(y ~ studage + lectage + service + (1 | s) + (1 | d), lme4::InstEval)
)
invisible(spec_test(lm(mpg ~ wt, mtcars))) # That starts Python.
invisible(loadNamespace("lme4"))
rows <- lapply(cases, function(case) {
  fitting <- seconds(fit <- suppressWarnings(eval(case)))
  testing <- seconds(result <- spec_test(fit, seed = 1))
  data.frame(rows = result$nobs, p = result$p.value, fitting, testing, peak_mb = peak_megabytes())
})
print(do.call(rbind, rows), digits = 3)
