# What the benchmarks compare with in R. Usage: Rscript baseline.R CASE N P DRAWS REPEATS
# Prints the median of the elapsed seconds.

# The CvM test with the coefficients of the weight estimated again in each draw, as plain
# vectorised R: one QR, all draws in one matrix, and one sort for all of them.
cvm_in_r <- function(x, y, draws) {
  n <- nrow(x)
  q <- qr.Q(qr(cbind(1, x)))
  z <- q[, -1] * sqrt(n)
  sums <- apply(z[order(y), ], 2, cumsum)
  index <- drop(z %*% eigen(crossprod(sums), symmetric = TRUE)$vectors[, 1])
  powers <- outer(index, 2:4, `^`)
  basis <- qr.Q(qr(powers - q %*% crossprod(q, powers)))
  statistics <- function(errors) {
    residuals <- errors - q %*% crossprod(q, errors)
    weights <- scale(basis, scale = FALSE) %*% crossprod(basis, residuals)
    # Each column sums to zero, so one running sum serves them all.
    process <- matrix(cumsum(weights[order(col(residuals), residuals)]), n)
    colMeans(process^2) / colSums(weights^2)
  }
  residuals <- drop(y - q %*% crossprod(q, y))
  errors <- sample(residuals / sd(residuals), n * draws, TRUE) + 0.2 * rnorm(n * draws)
  (1 + sum(statistics(matrix(errors, n)) >= statistics(matrix(y)))) / (draws + 1)
}

arguments <- commandArgs(trailingOnly = TRUE)
size <- setNames(as.numeric(arguments[-1]), c("n", "p", "draws", "repeats"))
set.seed(1)
x <- matrix(rnorm(size[["n"]] * size[["p"]]), size[["n"]])
y <- rowSums(x) / sqrt(size[["p"]]) + rnorm(size[["n"]])
life <- rexp(size[["n"]]) * exp(-rowSums(x) / sqrt(size[["p"]]))
limit <- runif(size[["n"]], 0, 4)
run <- switch(arguments[1],
  coxph = function() survival::coxph(survival::Surv(pmin(life, limit), life < limit) ~ x),
  cvm = function() cvm_in_r(x, y, size[["draws"]]),
  dcov = function() energy::dcov.test(x, lm.fit(cbind(1, x), y)$residuals, R = size[["draws"]])
)
invisible(run())
seconds <- replicate(size[["repeats"]], {
  start <- Sys.time()
  run()
  as.numeric(Sys.time() - start, units = "secs")
})
cat(median(seconds), "\n")
