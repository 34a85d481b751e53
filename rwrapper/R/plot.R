palette_of <- list(observed = "#b2182b", null = "#bbbbbb", points = "#4d6f8f8c")

#' @description `plot()` draws the observed process among paths from its null law, or the
#'   statistic among its bootstrap draws. For [spec_test()] it draws the residuals along the
#'   strongest departure, beside the evidence for each.
#' @rdname wrtest-result
#' @export
plot.wrtest <- function(x, ...) {
  picture <- attr(x, "picture")
  if (!is.null(picture$departure)) {
    before <- graphics::par(mfrow = c(1, 2), mar = c(4.1, 4.1, 3.1, 1.1))
    on.exit(graphics::par(before))
    draw_departure(x, picture, ...)
    draw_evidence(x, picture)
  } else if (!is.null(picture$process)) {
    draw_process(x, picture$process, ...)
  } else {
    draw_distribution(x, ...)
  }
  invisible(x)
}

# Empty axes around the points, with the user's graphical parameters in place of ours.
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
  labels <- list(xlab = "quantile of the residuals", ylab = process$label, main = headline(x))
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

draw_departure <- function(x, picture, ...) {
  along <- picture$departure
  strongest <- x$components[1, ]
  lead <- if (strongest$pvalue <= picture$level) "Found" else "Strongest, not significant"
  title <- wrapped(paste0(lead, ": ", strongest$component), 10 * graphics::par("pin")[1] + 6)
  labels <- list(xlab = along$x_label, ylab = along$y_label, main = title)
  open_panel(along$x, c(along$y, along$smooth_y), labels, ...)
  size <- if (length(along$x) < 500) 0.8 else 0.4
  graphics::points(along$x, along$y, pch = 16, cex = size, col = palette_of$points)
  graphics::abline(h = along$reference, lwd = 0.7)
  graphics::lines(
    along$smooth_x, along$smooth_y,
    type = if (length(along$smooth_x) <= 12) "o" else "l",
    col = palette_of$observed, lwd = 2.5, pch = 16
  )
}

draw_evidence <- function(x, picture) {
  top <- utils::head(x$components, picture$shown)
  places <- rev(seq_len(nrow(top)))
  colours <- ifelse(top$pvalue <= picture$level, palette_of$observed, palette_of$null)
  graphics::par(mar = c(4.1, 1.1, 3.1, 1.1))
  open_panel(1, c(0.8, nrow(top) + 0.7), list(
    xlim = c(1, 0.6 / (length(x$null_distribution) + 1)), log = "x", axes = FALSE,
    xlab = "adjusted p-value", ylab = "", main = sprintf("Overall p = %.3g", x$p.value)
  ))
  graphics::axis(1, 10^(0:-6), formatC(10^(0:-6), format = "fg"))
  graphics::abline(v = picture$level, lty = 2, col = palette_of$null)
  graphics::segments(1, places, top$pvalue, col = colours, lwd = 4)
  graphics::points(top$pvalue, places, pch = 16, col = colours)
  # Each name stands above its bar, where a narrow device leaves it the most room.
  widest <- max(graphics::strwidth(top$component, "inches"))
  size <- max(0.5, min(0.85, graphics::par("pin")[1] / widest))
  graphics::text(1, places, top$component, adj = c(0, -0.8), cex = size, xpd = NA)
}
