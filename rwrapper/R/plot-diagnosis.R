# The pages that plot() draws for a result of spec_test().

draw_diagnosis <- function(x, picture, finding, ...) {
  findings <- findings_of(x)
  panels <- c(list(picture$departure), picture$later)
  place <- finding_number(finding, nrow(findings), length(panels))
  before <- graphics::par(mfrow = c(1, 2), mar = c(4.1, 4.1, 3.1, 1.1))
  on.exit(graphics::par(before))
  row <- if (nrow(findings)) findings[place, ] else x$components[1, ]
  lead <- if (row$pvalue <= picture$level) "Found" else "Strongest, not significant"
  title <- wrapped(paste0(lead, ": ", row$component), 10 * graphics::par("pin")[1] + 6)
  panel <- panels[[place]]
  if (is.null(finding) && !is.null(picture[["curve"]])) {
    panel <- picture$curve
    title <- "Calibration curve"
    place <- 0
  }
  draw_panel(panel, list(main = title), has_keys = TRUE, ...)
  graphics::par(mar = c(4.1, 1.1, 3.1, 1.1))
  if (nrow(findings)) draw_shares(x, picture, findings, place) else draw_evidence(x, picture)
}

# Returns the findings in order. The results of version 0.1.0 do not record any.
findings_of <- function(x) {
  numbers <- x$components[["finding"]] %or% integer()
  x$components[match(seq_len(sum(numbers > 0)), numbers), ]
}

finding_number <- function(finding, count, kept) {
  if (is.null(finding)) return(1)
  if (!count) abort('This result has no findings; leave `finding` out, or use `along = "all"`.')
  if (!is.numeric(finding) || !isTRUE(finding %in% seq_len(count))) {
    allowed <- if (count == 1) "1, as there is one finding" else paste("a number from 1 to", count)
    abort("`finding` must be ", allowed, "; got ", deparse1(finding), ".")
  }
  if (finding > kept) abort("An earlier version kept only the first picture; run the test again.")
  finding
}

# Draws a panel for each covariate, under the names of the findings that it is part of.
draw_covariates <- function(x, picture, along, ...) {
  panels <- chosen_panels(picture$along, along)
  columns <- if (length(panels) <= 3) length(panels) else ceiling(sqrt(length(panels)))
  before <- graphics::par("mfrow", "cex", "mar", "oma", "mgp", "tcl")
  on.exit(graphics::par(before))
  graphics::par(mfrow = c(ceiling(length(panels) / columns), columns))
  # The text shrinks until the margins leave most of each panel to the data.
  graphics::par(cex = min(graphics::par("cex"), 0.4 * min(graphics::par("fin"))))
  graphics::par(mar = c(3.1, 2, 2.1, 0.6), oma = c(2, 1.6, 2, 0), mgp = c(1.8, 0.5, 0), tcl = -0.3)
  findings <- findings_of(x)
  findings <- findings[findings$pvalue <= picture$level, ]
  # One vertical scale keeps noise in one panel from looking like the departure in another.
  heights <- range(unlist(lapply(panels, heights_of)))
  for (panel in panels) {
    is_named <- vapply(findings$variables, function(names) panel$variable %in% names, NA)
    if (!nzchar(panel$variable)) is_named <- findings$kind == "fit"
    title <- paste(utils::head(findings$component[is_named], 2), collapse = "\n")
    size <- min(0.9, 0.9 * graphics::par("fin")[1] / max(graphics::strwidth(title, "inches"), 0.01))
    ours <- list(main = title, col.main = palette_of$observed, cex.main = size, ylab = "")
    draw_panel(panel, c(ours, list(ylim = heights)), has_keys = FALSE, ...)
  }
  draw_page_labels(x, picture, panels)
}

chosen_panels <- function(panels, along) {
  if (!length(panels)) abort("An earlier version kept only the first picture; run the test again.")
  if (identical(along, "all")) return(panels)
  names <- vapply(panels[-1], `[[`, "", "variable")
  if (!is.character(along) || !length(along) || !all(along %in% names)) {
    abort(
      '`along` must be "all", or some of these covariates: ', toString(names),
      ". To plot along another, name it in the `covariates` of the test."
    )
  }
  panels[-1][match(along, names)]
}

# Writes the title, the vertical label and the legend that the panels of a page share.
draw_page_labels <- function(x, picture, panels) {
  title <- sprintf("Overall p = %.3g", x$p.value)
  if (length(panels) == length(picture$along) && length(panels) <= picture$n_covariates) {
    counts <- paste(length(panels) - 1, "of", picture$n_covariates)
    title <- paste0(title, "; the ", counts, " covariates with most evidence")
  }
  size <- graphics::par("cex")
  graphics::mtext(title, outer = TRUE, line = 0.4, cex = 1.2 * size)
  graphics::mtext(panels[[1]]$y_label, side = 2, outer = TRUE, line = 0.2, cex = size)
  keys <- do.call(rbind, lapply(panels, key_entries))
  keys <- keys[!duplicated(keys$legend), ]
  draw_legend(
    keys, graphics::grconvertX(0.5, "ndc"), graphics::grconvertY(0, "ndc"),
    xjust = 0.5, yjust = 0, ncol = nrow(keys), xpd = NA, cex = 0.9
  )
}

# Draws the share of each finding, and that of them all with its confidence interval.
draw_shares <- function(x, picture, findings, shown) {
  shares <- 100 * findings$share
  numbers <- seq_along(shares)
  sizes <- sprintf("%.3g%% (p = %.3g)", shares, findings$pvalue)
  names <- paste0(numbers, ". ", findings$component, ": ", sizes)
  colours <- ifelse(numbers == shown, palette_of$observed, palette_of$other_findings)
  colours[findings$pvalue > picture$level] <- palette_of$null
  if (length(shares) > 1) {
    shares <- c(shares, 100 * x$effect_size)
    names <- c(names, sprintf("together: %.3g%%", 100 * x$effect_size))
    colours <- c(colours, palette_of$together)
  }
  places <- seq_along(shares)
  last <- length(shares)
  interval <- 100 * x$effect_interval
  usual <- if (x$target == "mean") "the residual variance" else "the variation in residual size"
  open_panel(c(0, max(interval, shares, 1e-3)), 1, list(
    ylim = c(max(last, 4) + 0.7, 0.3), yaxt = "n", ylab = "",
    xlab = "", main = sprintf("Overall p = %.3g", x$p.value)
  ))
  label <- paste("% of", picture$whole %or% usual)
  room <- graphics::par("pin")[1] / graphics::strwidth(label, "inches")
  if (room < 1) label <- wrapped(label, 0.7 * nchar(label))
  graphics::title(xlab = label)
  graphics::rect(0, places - 0.17, shares, places + 0.17, col = colours, border = NA)
  graphics::segments(interval[1], last, interval[2])
  graphics::segments(interval, last - 0.08, y1 = last + 0.08)
  draw_bar_names(0, places - 0.24, names)
  graphics::legend("bottomright", "95% interval", lty = 1, bty = "n", cex = 0.75)
}

# Each name is written above its bar, where it has the most space on a narrow device.
draw_bar_names <- function(x, y, names) {
  room <- 0.94 * graphics::par("pin")[1]
  widths <- graphics::strwidth(names, "inches")
  size <- max(0.6, min(0.85, room / max(widths)))
  for (k in which(size * widths > room)) names[k] <- wrapped(names[k], 0.65 * nchar(names[k]))
  graphics::text(x, y, names, adj = c(0, 0), cex = size, xpd = NA)
}

draw_evidence <- function(x, picture) {
  top <- utils::head(x$components, picture$shown)
  places <- rev(seq_len(nrow(top)))
  colours <- ifelse(top$pvalue <= picture$level, palette_of$observed, palette_of$null)
  open_panel(1, c(min(0.8, nrow(top) - 4.2), nrow(top) + 0.7), list(
    xlim = c(1, 0.6 / (length(x$null_distribution) + 1)), log = "x", axes = FALSE,
    xlab = "adjusted p-value", ylab = "", main = sprintf("Overall p = %.3g", x$p.value)
  ))
  graphics::axis(1, 10^(0:-6), formatC(10^(0:-6), format = "fg"))
  graphics::abline(v = picture$level, lty = 2, col = palette_of$null)
  graphics::segments(1, places, top$pvalue, col = colours, lwd = 4)
  graphics::points(top$pvalue, places, pch = 16, col = colours)
  draw_bar_names(1, places + 0.15, top$component)
}
