library(testthat)
library(wrtest)

test_check("wrtest")
