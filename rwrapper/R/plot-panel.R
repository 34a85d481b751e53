# One panel of a diagnosis, from the numbers that Python computed. Labels are drawn as plain text.
# The results of earlier versions lack some of the elements.

series_colours <- c("#b2182b", "#0072b2", "#e69f00", "#009e73", "#7b3294", "#444444")

draw_panel <- function(panel, ours, has_keys, ...) {
  places <- of_series(panel, c("x", "smooth_x"))
  heights <- heights_of(panel)
  labels <- list(xlab = panel$x_label, ylab = panel$y_label)
  if (isTRUE(panel$log_x)) labels$log <- "x"
  if (length(panel$ticks) || isTRUE(panel$log_x)) labels$xaxt <- "n"
  if (length(panel$ticks)) places <- c(-0.4, length(panel$ticks) - 0.6)
  keys <- key_entries(panel)
  if (has_keys) heights <- with_room_for_keys(heights, keys, panel)
  open_panel(places, heights, c(labels[setdiff(names(labels), names(ours))], ours), ...)
  if (any(nzchar(panel$ticks))) draw_ticks(panel$ticks)
  if (isTRUE(panel$log_x)) {
    at <- graphics::axTicks(1)
    graphics::axis(1, at, sprintf("%g", at))
  }
  draw_series(panel)
  if (has_keys) draw_keys(keys, panel)
}

of_series <- function(panel, parts) unlist(lapply(panel$series, `[`, parts), use.names = FALSE)

heights_of <- function(panel) {
  parts <- c("y", "smooth_y", "curve_y", "smooth_lower", "smooth_upper")
  reference <- if (!isTRUE(panel$reference_slope != 0)) panel$reference
  range(of_series(panel, parts), unlist(lapply(panel$series, limits_of)), reference)
}

limits_of <- function(series) {
  if (length(series$band)) list(-series$band, series$band) else list(series$lower, series$upper)
}

draw_series <- function(panel) {
  several <- length(panel$series) > 1
  colours <- series_colours[seq_along(panel$series)]
  shades <- if (several) paste0(colours, "33") else palette_of$band
  count <- length(of_series(panel, "x"))
  for (k in seq_along(colours)) draw_bands(panel$series[[k]], shades[k], count)
  graphics::abline(panel$reference, panel$reference_slope %or% 0, lwd = 0.7)
  points <- if (several) colours else palette_of$points
  if (!length(of_series(panel, c("band", "lower")))) points <- paste0(points, "73")
  for (k in seq_along(colours)) {
    series <- panel$series[[k]]
    graphics::points(series$x, series$y, pch = 16, cex = 0.8 - 0.3 * (count > 300), col = points[k])
  }
  type <- if (identical(panel$line_label, "mean")) "o" else "l"
  if (length(panel$ticks)) type <- if (several) "o" else "p"
  ink <- if (several) colours else "black"
  for (k in seq_along(colours)) {
    series <- panel$series[[k]]
    graphics::lines(
      series$smooth_x, series$smooth_y, type,
      col = colours[k], lwd = 2.2, pch = 16, cex = 1.1 - 0.6 * (length(series$smooth_x) > 30)
    )
    graphics::lines(series$curve_x, series$curve_y, col = ink[k], lwd = 1.8, lty = 2)
  }
}

# Draws a bar for each of the `count` means in bins, and a ribbon around an estimated line.
draw_bands <- function(series, shade, count) {
  limits <- limits_of(series)
  if (length(limits[[1]])) {
    width <- max(1, min(8, 60 * graphics::par("pin")[1] / count))
    graphics::segments(series$x, limits[[1]], y1 = limits[[2]], col = shade, lwd = width, lend = 1)
  }
  if (length(series$smooth_lower)) {
    outline <- c(series$smooth_lower, rev(series$smooth_upper))
    graphics::polygon(c(series$smooth_x, rev(series$smooth_x)), outline, col = shade, border = NA)
  }
}

# Labels the levels on the horizontal axis, in text small enough that no name is left out.
draw_ticks <- function(names) {
  room <- graphics::par("pin")[1] / length(names)
  size <- min(1, 0.8 * room / max(graphics::strwidth(names, "inches"), 0.01))
  upright <- size < 0.6
  if (upright) { # The names must then end above the label of the axis.
    most <- floor(3.6 * graphics::par("mgp")[1] - 1)
    names <- suppressWarnings(abbreviate(names, most, named = FALSE)) # It warns unless ASCII.
  }
  graphics::axis(
    1, seq_along(names) - 1, names,
    cex.axis = max(size, 0.6), las = if (upright) 2 else 1, gap.axis = 0,
    mgp = pmin(graphics::par("mgp"), c(Inf, if (upright) 0.6 else Inf, Inf))
  )
}

# Returns the label and the symbol of each kind of line and band in the panel, as for legend().
key_entries <- function(panel) {
  line <- if (length(panel$series) == 1) panel$line_label %or% "smooth" else ""
  if (length(panel$ticks) && nzchar(line)) line <- "mean"
  curve <- if (length(of_series(panel, "curve_x"))) "suggested term" else ""
  keys <- data.frame(
    legend = c(line, curve, panel[["reference_label"]] %or% "", panel$band_label %or% ""),
    col = c(palette_of$observed, "black", "black", palette_of$band),
    lty = c(if (length(panel$ticks)) 0 else 1, 2, 1, 1),
    lwd = c(2.2, 1.8, 0.7, 7),
    pch = c(if (line == "mean") 16 else NA, NA, NA, NA)
  )
  keys[nzchar(keys$legend), ]
}

series_entries <- function(panel) {
  names <- of_series(panel, "name")
  data.frame(legend = names, col = series_colours[seq_along(names)], lty = 1, lwd = 2.2, pch = NA)
}

# Returns the width in inches of the longest entry of a legend, with its symbol.
width_of <- function(keys) max(graphics::strwidth(keys$legend, "inches", cex = 0.75), 0) + 0.5

columns_for <- function(keys) max(1, min(nrow(keys), graphics::par("pin")[1] %/% width_of(keys)))

# Extends the vertical range, so that the legends cover no data.
with_room_for_keys <- function(heights, keys, panel) {
  rows <- function(entries) ceiling(nrow(entries) / columns_for(entries))
  lines <- c(rows(keys), if (length(panel$series) > 1) rows(series_entries(panel)) + 1 else 0)
  shares <- pmin(0.75 * graphics::par("csi") * lines / graphics::par("pin")[2], 0.3)
  heights + c(-1, 1) * shares * diff(heights) / (1 - sum(shares))
}

draw_keys <- function(keys, panel) {
  size <- 0.75 * min(1, graphics::par("pin")[1] / width_of(keys))
  if (nrow(keys)) draw_legend(keys, "bottom", ncol = columns_for(keys), cex = size)
  if (length(panel$series) > 1) {
    named <- series_entries(panel)
    draw_legend(named, "top", ncol = columns_for(named), cex = 0.75, title = panel$by)
  }
}

draw_legend <- function(keys, ...) {
  before <- graphics::par(lend = "butt")
  on.exit(graphics::par(before))
  keys$legend <- paste0(keys$legend, "  ")
  do.call(graphics::legend, c(list(...), keys, list(bty = "n", seg.len = 1.6)))
}
