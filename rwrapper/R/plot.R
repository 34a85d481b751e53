palette_of <- list(observed = "#b2182b", null = "#bbbbbb", points = "#4d6f8f")
series_colours <- c(palette_of$observed, "#0072b2", "#e69f00", "#009e73", "#7b3294", "#444444")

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

draw_departure <- function(x, picture, ...) {
  along <- picture$departure
  strongest <- x$components[1, ]
  lead <- if (strongest$pvalue <= picture$level) "Found" else "Strongest, not significant"
  title <- wrapped(paste0(lead, ": ", strongest$component), 10 * graphics::par("pin")[1] + 6)
  labels <- list(xlab = along$x_label, ylab = along$y_label, main = title)
  bands <- of_series(along, "band")
  heights <- c(of_series(along, c("y", "smooth_y")), bands, if (length(bands)) -bands)
  heights <- with_headroom(heights)
  if (length(along$ticks)) labels$xaxt <- "n"
  open_panel(of_series(along, c("x", "smooth_x")), heights, labels, ...)
  if (length(along$ticks)) draw_ticks(along$ticks)
  graphics::abline(h = along$reference, lwd = 0.7)
  draw_series(along)
}

of_series <- function(along, parts) unlist(lapply(along$series, `[`, parts), use.names = FALSE)

draw_series <- function(along) {
  levels <- length(along$ticks) > 0
  several <- nzchar(along$by)
  colours <- series_colours[seq_along(along$series)]
  ink <- if (several) colours else "black"
  size <- if (length(of_series(along, "x")) < 1000) 0.8 else 0.4
  for (k in seq_along(colours)) {
    series <- along$series[[k]]
    faint <- paste0(if (several) colours[k] else palette_of$points, "73")
    if (length(series$band)) {
      shade <- if (several) paste0(colours[k], "26") else "#dddddd"
      graphics::segments(series$x, -series$band, y1 = series$band, col = shade, lwd = 6, lend = 1)
      faint <- substr(faint, 1, 7)
    }
    graphics::points(series$x, series$y, pch = 16, cex = size, col = faint)
  }
  for (k in seq_along(colours)) {
    series <- along$series[[k]]
    marked <- levels || length(series$smooth_x) <= 12
    type <- if (levels && !several) "p" else if (marked) "o" else "l"
    graphics::lines(
      series$smooth_x, series$smooth_y, type,
      col = colours[k], lwd = 2.5, pch = 16, cex = 1.3
    )
    graphics::lines(series$curve_x, series$curve_y, col = ink[k], lwd = 2, lty = 2)
  }
  draw_series_key(along, colours)
}

draw_series_key <- function(along, colours) {
  several <- nzchar(along$by)
  if (!several && length(of_series(along, "curve_x"))) {
    graphics::legend(
      "top", c("smooth", "suggested term"),
      col = c(colours, "black"), lwd = 2, lty = 1:2, bty = "n", cex = 0.75, horiz = TRUE
    )
  }
  if (several) {
    graphics::legend(
      "topleft", of_series(along, "name"),
      title = along$by, col = colours, lwd = 2.5, bty = "n", cex = 0.75, ncol = 2, seg.len = 1
    )
  }
}

# Labels the levels on the horizontal axis, in text small enough that no name is left out.
draw_ticks <- function(names) {
  room <- graphics::par("pin")[1] / length(names)
  size <- min(1, 0.8 * room / max(graphics::strwidth(names, "inches"), 0.01))
  upright <- size < 0.6
  graphics::axis(
    1, seq_along(names) - 1, names,
    cex.axis = max(size, 0.6), las = if (upright) 2 else 1, gap.axis = 0
  )
}

draw_evidence <- function(x, picture) {
  top <- utils::head(x$components, picture$shown)
  places <- rev(seq_len(nrow(top)))
  colours <- ifelse(top$pvalue <= picture$level, palette_of$observed, palette_of$null)
  graphics::par(mar = c(4.1, 1.1, 3.1, 1.1))
  open_panel(1, c(min(0.8, nrow(top) - 4.2), nrow(top) + 0.7), list(
    xlim = c(1, 0.6 / (length(x$null_distribution) + 1)), log = "x", axes = FALSE,
    xlab = "adjusted p-value", ylab = "", main = sprintf("Overall p = %.3g", x$p.value)
  ))
  graphics::axis(1, 10^(0:-6), formatC(10^(0:-6), format = "fg"))
  graphics::abline(v = picture$level, lty = 2, col = palette_of$null)
  graphics::segments(1, places, top$pvalue, col = colours, lwd = 4)
  graphics::points(top$pvalue, places, pch = 16, col = colours)
  # Each name is written above its bar, where it has the most space on a narrow device.
  widest <- max(graphics::strwidth(top$component, "inches"))
  size <- max(0.5, min(0.85, graphics::par("pin")[1] / widest))
  graphics::text(1, places, top$component, adj = c(0, -0.8), cex = size, xpd = NA)
}
