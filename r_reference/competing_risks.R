# Competing risks, with a survival regression for each cause. `.status` is 0 for censoring, 1 for the cause of
# interest, and so on. A cell's "means" are that cause's incidence at the horizon, the time lost to it, and then
# each cause's cumulative incidence at the times of the grid.

fewest_events <- 10  # for a baseline that changes over time

read_causes <- function(outcome, analysis) {
  states <- attr(outcome, "states")
  causes <- union(analysis$event, states[sort(unique(outcome[, "status"]))])
  status <- c(0, match(states, causes))[outcome[, "status"] + 1]
  analysis$index[c(".time", ".status", ".outcome", ".arm")] <- list(outcome[, "time"], status, as.numeric(status == 1), arm_of(analysis))
  analysis$horizon <- or_else(analysis$horizon, min(tapply(analysis$index$.time, analysis$index$.arm, max)))
  analysis$causes <- causes
  class(analysis) <- c("competing_outcome", "survival_outcome", "baseline_outcome")
  count <- round((if (analysis$family %in% c("piecewise", "exponential")) 11 else 17) * max(analysis$horizon / max(outcome[, "time"]), 1)^0.4)
  edges <- panel_edges(analysis, (0:count / count)^2.5)
  analysis$grid <- list(edges = edges, times = sort(c(edges, head(edges, -1) + diff(edges) / 2)))
  analysis
}

for_cause <- function(data, cause) replace(data, ".outcome", list(as.numeric(data$.status == cause)))

# Each regression again for every cause, with the other causes censored.
by_cause <- function(regressions, analysis) {
  unlist(lapply(seq_along(analysis$causes), function(cause) lapply(regressions, function(regression) {
    replace(regression, c("data", "cause"), list(for_cause(regression$data, cause), cause))
  })), recursive = FALSE)
}

complete_regression.competing_outcome <- function(regression, analysis) {
  data <- regression$data
  events <- data$.time[data$.outcome == 1]
  if (length(events) < fewest_events) analysis[c("family", "knots")] <- list("exponential", NULL)
  is_sparse <- min(tapply(data$.outcome, data$.arm, sum)) < fewest_events
  if (is_sparse && !analysis$family %in% c("piecewise", "exponential")) analysis$baselines <- FALSE
  if (regression$cause > 1) analysis$knots <- if (length(kept <- knots_with_events(analysis$knots, events))) kept
  complete_regression.survival_outcome(regression, analysis)
}

fit_regression.competing_outcome <- function(regression, analysis, control, data = regression$data, ...) {
  fit_survival(regression, for_cause(data, regression$cause), control)
}

# For each arm, a list of `f(eta, aux, baseline)` for each cause.
with_causes <- function(regressions, analysis) {
  designs <- target_designs(regressions, analysis)
  arm <- rep(seq_along(analysis$arms), length(analysis$causes))
  function(parameters, f) unname(split(for_each_arm(designs, parameters, f), arm))
}

simpson_weights <- function(grid) {
  widths <- diff(grid$edges) / 6
  head(c(rbind(c(widths, 0) + c(0, widths), c(4 * widths, 0))), -1)
}

# Those who leave between two times are shared among the causes as the rises in their cumulative hazards are.
shared_incidences <- function(hazards) {
  curves <- lapply(hazards, function(own) 0 * own)
  alive <- 1
  for (at in seq_len(ncol(hazards[[1]]))[-1]) {
    rises <- lapply(hazards, function(own) own[, at] - own[, at - 1])
    total <- pmax(Reduce(`+`, rises), 1e-300)
    leaving <- -alive * expm1(-total)
    alive <- alive - leaving
    for (cause in seq_along(curves)) curves[[cause]][, at] <- curves[[cause]][, at - 1] + leaving * rises[[cause]] / total
  }
  curves
}

# By Richardson's extrapolation from steps of half a panel and of a whole one. A middle takes the mean of its ends' corrections.
incidence_values <- function(hazards, grid) {
  ends <- seq(1, length(grid$times), 2)
  spread <- pmax(1 - abs(outer(ends, seq_along(grid$times), "-")) / 2, 0)
  coarse <- shared_incidences(lapply(hazards, function(own) own[, ends, drop = FALSE]))
  curves <- Map(function(fine, coarse) fine + (fine[, ends, drop = FALSE] - coarse) %*% spread / 3, shared_incidences(hazards), coarse)
  cbind(curves[[1]][, length(grid$times)], curves[[1]] %*% simpson_weights(grid), do.call(cbind, curves))
}

value_function.competing_outcome <- function(regressions, analysis) {
  in_arms <- with_causes(regressions, analysis)
  hazards <- function(eta, aux, baseline) -conditional_log_curves(eta, aux, baseline, analysis$grid$times)
  function(parameters) lapply(in_arms(parameters, hazards), incidence_values, analysis$grid)
}

# Effects ----

incidence_effects <- function(control, treated, analysis) {
  unname(c("rd" = treated[[1]] - control[[1]], "log-rr" = log(treated[[1]] / control[[1]]), "time-lost" = treated[[2]] - control[[2]])[analysis$scale])
}

contrast_means.competing_outcome <- function(means, analysis) suppressWarnings(contrast_cells(means, analysis, incidence_effects))

contrast_slopes.competing_outcome <- function(means, analysis) {
  cells <- array(seq_along(means), c(length(means) / length(analysis$arms) / max(analysis$groups), length(analysis$arms), max(analysis$groups)))
  effects <- expand.grid(scale = analysis$scale, arm = 2:dim(cells)[2], group = seq_len(dim(cells)[3]), stringsAsFactors = FALSE)
  t(mapply(function(scale, arm, group) {
    pair <- cells[1 + (scale == "time-lost"), c(1, arm), group]
    replace(numeric(length(means)), pair, c(-1, 1) / if (scale == "log-rr") means[pair] else 1)
  }, effects$scale, effects$arm, effects$group, USE.NAMES = FALSE))
}

on_boundary.competing_outcome <- function(means, plug_in, analysis) {
  risks <- seq(1, length(means), length(means) / length(analysis$arms) / max(analysis$groups))
  "log-rr" %in% analysis$scale && any(means[risks] < 1e-5 * plug_in[risks])
}

arm_summaries.competing_outcome <- function(analysis, name) {
  of_risk <- setdiff(analysis$scale, "time-lost")[1]
  list(weights = diag(1, 2 + length(analysis$causes) * length(analysis$grid$times), 2), outcome = c(name, name), measure = c("incidence", "time-lost"),
       link = c(if (identical(of_risk, "log-rr")) "log" else "identity", "identity"), shown = c(TRUE, "time-lost" %in% analysis$scale))
}

# Syntheses ----

# From each cause's time: that of the cause of interest if it comes first, and otherwise the horizon.
time_of_interest <- function(latent, horizon) ifelse(latent[[1]] < Reduce(pmin, latent[-1], horizon), latent[[1]], horizon)

synthesize.competing_outcome <- function(model, analysis) {
  in_arms <- with_causes(model, analysis)
  syntheses_by_row(analysis, function(m, pick) lapply(in_arms(draw_of(model, m), list), function(causes) {
    rows <- pick()
    time_of_interest(lapply(causes, function(own) event_times(rexp(length(rows)), own[[1]][rows], own[[2]], own[[3]])), analysis$horizon)
  }))
}

patient_values.competing_outcome <- function(y, analysis) cbind(y < analysis$horizon, analysis$horizon - y)

second_stage.competing_outcome <- function(dataset, analysis, control) compare_samples(dataset, analysis, weights = diag(2))

# Observed patients ----

# survfit's Aalen-Johansen estimates. Each figure is a sum of one cause's jumps times some gains, and a patient's
# influence is the slope of that in the patient's weight.
observed_arm.competing_outcome <- function(analysis, index, weights, unshrunk) {
  status <- factor(index$.status, 0:length(analysis$causes))
  fit <- survival::survfit(survival::Surv(index$.time, status) ~ 1, weights = weights, subset = weights > 0, timefix = FALSE)
  # Some versions of survfit do not weight n.risk and n.event when there are several causes.
  at_risk <- vapply(fit$time, function(time) sum(weights[index$.time >= time]), 0)
  before <- c(1, head(fit$pstate[, 1], -1))
  hazards <- diff(rbind(0, fit$pstate[, -1, drop = FALSE])) / before
  seen <- findInterval(index$.time, fit$time) + 1
  # Each patient's events less those expected, weighted by `each` at their times.
  residuals <- function(is_event, hazard, each) {
    is_event * rbind(0, each)[seen, , drop = FALSE] - apply(rbind(0, each * hazard), 2, cumsum)[seen, , drop = FALSE]
  }
  figures <- function(cause, gains) {
    terms <- gains * diff(c(0, fit$pstate[, cause + 1]))
    later <- t(colSums(terms) - t(apply(rbind(0, terms), 2, cumsum)[-1, , drop = FALSE]))
    left <- ifelse(fit$pstate[, 1] > 1e-12, at_risk * (1 - rowSums(hazards)), Inf)
    influence <- residuals(index$.status == cause, hazards[, cause], gains * before / at_risk) - residuals(index$.status > 0, rowSums(hazards), later / left)
    list(values = colSums(terms), influence = weights * influence)
  }
  parts <- c(list(figures(1, cbind(fit$time <= analysis$horizon, pmax(analysis$horizon - fit$time, 0)))),
             lapply(seq_along(analysis$causes), figures, outer(fit$time, analysis$grid$times, "<=")))
  list(curve = unlist(lapply(parts, `[[`, "values")), on_curve = do.call(cbind, lapply(parts, `[[`, "influence")))
}

fixed_weights_estimate.competing_outcome <- function(analysis, index, weights, whole) {
  fixed_weights_estimate.default(analysis, index, weights, whole)
}
