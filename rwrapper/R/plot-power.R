#' Plot the rejection rates of a study
#'
#' A line for each test, with bars of two Monte Carlo standard errors. The dotted line is the level.
#'
#' @param table What [run_study()] returned, or some of its rows.
#' @param x The column for the horizontal axis: a label, `"design"` or `"level"`. The default is the
#'   label with the most values. Labels that move with it share the axis; any others that vary make
#'   panels.
#' @param ncols Panels in a row.
#' @return `table`, invisibly.
#' @examplesIf pywrtest_available()
#' designs <- lapply(c(0, 0.2, 0.4), function(a) paper_design("H11", n = 100, p = 2, a = a))
#' plot_power(run_study(designs, "tcvm", n_rep = 20, seed = 1))
#' @export
plot_power <- function(table, x = NULL, ncols = NULL) {
  if (!is.data.frame(table)) abort("`table` must be a data frame from run_study().")
  if (!is.null(ncols) && !(length(ncols) == 1 && is_whole(ncols, 1, 36))) {
    abort("`ncols` must be a whole number from 1 to 36.")
  }
  columns <- Filter(is.atomic, table)
  layout <- call_core("power_layout", c(list(table = columns), simple_options(list(x = x))))
  titles <- panel_titles(table, layout$across)
  panels <- split(table, factor(titles, unique(titles)))
  if (length(panels) > 36) {
    abort("That is ", length(panels), " panels; select some rows, or choose another `x`.")
  }
  ncols <- min(length(panels), ncols %or% 4)
  before <- graphics::par(c("mfrow", "mar", "oma", "mgp"))
  on.exit(graphics::par(before))
  graphics::par(
    mfrow = c(ceiling(length(panels) / ncols), ncols),
    mar = c(3.5, 3.5, 2.5, 1), oma = c(0, 0, 2, 0), mgp = c(2.2, 0.7, 0)
  )
  tests <- unique(table$test)
  for (i in seq_along(panels)) draw_power(panels[[i]], layout$along, tests, names(panels)[i])
  graphics::legend(
    graphics::grconvertX(0.5, "ndc"), graphics::grconvertY(1, "ndc"), tests,
    col = test_colours(tests), pch = test_markers(tests), xjust = 0.5, horiz = TRUE, bty = "n",
    xpd = NA
  )
  invisible(table)
}

test_colours <- function(tests) grDevices::palette.colors(length(tests), "Tableau 10", 1, TRUE)

test_markers <- function(tests) rep_len(c(16, 15, 17, 18, 1, 0, 2, 5), length(tests))

panel_titles <- function(table, across) {
  parts <- lapply(across, function(name) {
    if (name == "design") table$design else paste(name, "=", table[[name]])
  })
  if (length(parts)) do.call(paste, c(parts, sep = ", ")) else character(nrow(table))
}

draw_power <- function(rows, along, tests, title) {
  values <- rows[[along[1]]]
  ordered <- is.numeric(values) && all(is.finite(values))
  on_scale <- ordered && length(along) == 1
  at <- if (on_scale) values else match(values, if (ordered) sort(unique(values)) else values)
  if (!on_scale) at <- match(at, sort(unique(at)))
  open_panel(if (on_scale) at else range(at) + c(-0.5, 0.5), 0:1, list(
    xlab = paste(along, collapse = " / "), ylab = "rejection rate", main = wrapped(title, 40),
    xaxt = if (on_scale) "s" else "n", bty = "l"
  ))
  ticks <- do.call(paste, c(unname(rows[along]), sep = "/"))
  if (!on_scale) graphics::axis(1, unique(at), ticks[!duplicated(at)], gap.axis = 0.25)
  graphics::lines(sort(at), rows$level[order(at)], lty = 3, col = "grey40")
  for (i in seq_along(tests)) {
    cells <- intersect(order(at), which(rows$test == tests[i]))
    # Categories have no order, so their points are set side by side and are not joined by lines.
    place <- at[cells] + if (ordered) 0 else 0.5 * ((i - 0.5) / length(tests) - 0.5)
    rate <- rows$rejection_rate[cells]
    error <- 2 * rows$mc_se[cells]
    colour <- test_colours(tests)[i]
    graphics::segments(place, rate - error, place, rate + error, col = colour)
    type <- if (ordered) "o" else "p"
    graphics::points(place, rate, type = type, col = colour, pch = test_markers(tests)[i])
  }
}
