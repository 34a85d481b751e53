palette_of <- list(
  observed = "#b2182b", null = "#bbbbbb", points = "#4d6f8f", band = "#dddddd",
  other_findings = "#e0a3aa", together = "#9fb4c7"
)

#' @description `plot()` draws the observed process among paths from its null law, or the
#'   statistic among its bootstrap draws. For [spec_test()] it draws the residuals along a finding,
#'   beside each finding's share of the residual variance. If nothing was found, it draws the
#'   strongest departure, beside the smallest p-values. The dashed curve is how the suggested term
#'   would move the fit. Residuals that are many, or those of a generalized linear model, are shown
#'   as means in bins. Each mean then has a band, within which 95% of them lie if the model is
#'   right.
#' @param finding For [spec_test()], the finding to draw, as `components` numbers it. By default the
#'   first.
#' @param along For [spec_test()], the names of covariates along which to draw the residuals
#'   instead, on one page. `"all"` gives the fitted values and every covariate, or the 35 with the
#'   most evidence against the model.
#' @rdname wrtest-result
#' @export
plot.wrtest <- function(x, ..., finding = NULL, along = NULL) {
  picture <- attr(x, "picture")
  if (!is.null(picture$departure)) {
    if (is.null(along)) {
      draw_diagnosis(x, picture, finding, ...)
    } else if (is.null(finding)) {
      draw_covariates(x, picture, along, ...)
    } else {
      abort("Give either `finding` or `along`, and not both.")
    }
  } else if (!is.null(finding) || !is.null(along)) {
    abort("Only a result of `spec_test` takes `finding` or `along`.")
  } else if (!is.null(picture$process)) {
    draw_process(x, picture$process, ...)
  } else {
    draw_distribution(x, ...)
  }
  invisible(x)
}

# Draws empty axes around the points. The user's graphical parameters override ours.
open_panel <- function(x, y, ours, ...) {
  ours <- c(list(x = range(x), y = range(y), type = "n", font.main = 1, cex.main = 1), ours)
  do.call(graphics::plot.default, utils::modifyList(ours, list(...)), quote = TRUE)
}

wrapped <- function(text, width) {
  vapply(text, function(line) paste(strwrap(line, width), collapse = "\n"), "", USE.NAMES = FALSE)
}

headline <- function(x) sprintf("%s = %.4g, p = %.3g", x$statistic_name, x$statistic, x$p.value)

draw_key <- function() {
  graphics::legend(
    "top", c("under the null", "observed"),
    col = c(palette_of$null, palette_of$observed), lwd = 2, bty = "n", horiz = TRUE
  )
}

with_headroom <- function(y) range(y) + c(0, 0.12 * diff(range(y)))

draw_process <- function(x, process, ...) {
  axis <- process$axis %or% "quantile of the residuals"
  labels <- list(xlab = axis, ylab = process$label, main = headline(x))
  open_panel(process$levels, with_headroom(c(process$observed, process$null_paths)), labels, ...)
  graphics::matlines(process$levels, t(process$null_paths), col = palette_of$null, lty = 1)
  graphics::lines(process$levels, process$observed, col = palette_of$observed, lwd = 2.5)
  draw_key()
}

draw_distribution <- function(x, ...) {
  bins <- graphics::hist(x$null_distribution, breaks = 40, plot = FALSE)
  labels <- list(xlab = x$statistic_name, ylab = "bootstrap draws", main = headline(x))
  open_panel(c(bins$breaks, x$statistic), with_headroom(c(0, bins$counts)), labels, ...)
  graphics::plot(bins, col = palette_of$null, border = NA, add = TRUE)
  graphics::segments(x$statistic, 0, y1 = max(bins$counts), col = palette_of$observed, lwd = 2.5)
  draw_key()
}
