study <- function(checkpoint) {
  own <- wrtest::study_design("own", function() lm(mpg ~ wt, datasets::mtcars[sample(32, 25), ]))
  wrtest::run_study(
    list(wrtest::paper_design("H12", 40, 2), own), c("spec", "cvm"),
    n_rep = 4, level = c(0.1, 0.5), n_boot = 19, seed = 1, checkpoint = checkpoint
  )
}
