# R's side of the checks of the curves for an economic model.

extrapolated_row <- function(draws, end, times, level) {
  area <- function(values, times) sum(diff(times) * (head(values, -1) + values[-1]) / 2)
  areas <- apply(draws, 1, area, times)
  later <- c(end, times[times > end])
  bounds <- quantile(areas, c(1 - level, 1 + level) / 2, names = FALSE)
  data.frame(data_end = end, time = max(times), estimate = mean(areas), std_error = sd(areas), conf_low = bounds[1], conf_high = bounds[2],
             share_beyond_data = area(approx(times, colMeans(draws), later)$y, later) / mean(areas), survival_at_end = mean(draws[, length(times)]))
}

# The comparator's first curves and where its data end; and for its own model, the log posterior.
comparator_curves <- function(request, analysis, anchor, anchor_end) {
  published <- request$published
  parameters <- request$comparator
  ends <- vapply(published$patients, function(y) max(y[, 1]), 0)
  if (request$source == "relative-effect") {
    effect <- comparator_figures(published, on_scale(analysis, "log-hr"))
    return(list(curves = anchor^exp(effect$estimate + effect$std_error * parameters[seq_len(nrow(anchor))]), end = min(anchor_end, ends, analysis$horizon)))
  }
  data <- setNames(as.data.frame(published$patients[[1]]), c(".time", ".outcome"))
  baseline <- baseline_of(data, replace(analysis, "knots", list(NULL)))
  centre <- log(sum(data$.outcome) / sum(data$.time)) * if (is_accelerated(baseline$family)) -1 else 1
  list(end = ends[1],
       curves = t(apply(head(parameters, nrow(anchor)), 1, function(x) exp(conditional_log_curves(x[1], x[-1], baseline, request$times)))),
       log_posterior = apply(parameters, 1, function(x) {
         sum(survival_likelihood(x, matrix(1, nrow(data)), data, baseline), dnorm(x[1], centre, 10, log = TRUE),
             dnorm(x[-1], 0, baseline_prior_scale(baseline$family), log = TRUE))
       }))
}

# The table follows from Python's draws, of which R works out the first few itself.
job_extrapolation <- function(request) {
  found <- list(ends = request$ends)
  if (!is.null(request$trial)) {
    analysis <- with_fixed_target(with_own_figures(request$trial, request$published, NULL))
    analysis$grid$times <- request$times
    conditional <- value_function(regressions_of(analysis), analysis)
    curves <- do.call(rbind, lapply(request$parameters, function(draw) standardized(do.call(cbind, conditional(draw)), analysis)))
    ends <- rep(as.vector(tapply(analysis$index$.time, analysis$index$.arm, max)), max(analysis$groups))
    comparator <- if (!is.null(request$published)) comparator_curves(request, analysis, curves[, seq_along(request$times), drop = FALSE], ends[1])
    found <- list(curves = cbind(curves, comparator$curves), ends = c(ends, comparator$end), log_posterior = comparator$log_posterior)
  }
  c(found, list(table = as_rows(do.call(rbind, Map(extrapolated_row, request$draws, found$ends, list(request$times), request$conf_level)))))
}
