# Marginal survival curves, the effects that follow from them, and syntheses of event times.
# A cell's "means" are its survival at the times of the grid.

lobatto_nodes <- (1 + c(-1, -sqrt(3 / 7), 0, sqrt(3 / 7), 1)) / 2
lobatto_weights <- c(9, 49, 64, 49, 9) / 180

panel_shares <- c(0, 3^(-5:-1), 1:6) / 6

hazard_jumps <- function(analysis) if (analysis$family == "piecewise") unlist(lapply(regressions_of(analysis), function(r) r$baseline$knots))

# At these shares of the horizon, and wherever a hazard jumps.
panel_edges <- function(analysis, shares, jumps = hazard_jumps(analysis)) {
  jumps <- unique(jumps[jumps < analysis$horizon * (1 - 1e-9)])
  sort(c(Filter(function(edge) all(abs(edge - jumps) > 1e-9 * jumps), analysis$horizon * shares), jumps))
}

# Six equal panels of five nodes. The first is cut ever more finely towards zero.
time_grid <- function(analysis, edges = panel_edges(analysis, panel_shares)) {
  starts <- outer(lobatto_nodes[-5], diff(edges)) + rep(edges[-length(edges)], each = 4)
  list(edges = edges, times = c(starts, analysis$horizon), panels = outer(1:5, 4 * (seq_along(diff(edges)) - 1), "+"))
}

# The log of survival, with a row for each linear predictor, and a column for each time.
conditional_log_curves <- function(eta, aux, baseline, times) {
  later <- times[-1]
  if (is_accelerated(baseline$family)) return(cbind(0, outer(eta, later, function(eta, time) log_survival(time, eta, aux, baseline))))
  # A spline's hazard may dip below zero between events, and is then levelled.
  cbind(0, outer(exp(eta), rev(cummax(rev(log_survival(later, 0, aux, baseline))))))
}

# For each arm, its regression's number and baseline, and the target's design.
target_designs <- function(regressions, analysis) {
  unlist(lapply(seq_along(regressions), function(at) lapply(regressions[[at]]$arms, function(arm) {
    list(regression = at, baseline = baseline_in(regressions[[at]]$baseline, arm),
         design = design_builder(regressions[[at]])(under_arm(analysis, arm)))
  })), recursive = FALSE)
}

# `parameters` has a vector for each regression. `f` takes an arm's linear predictors, aux and baseline.
for_each_arm <- function(arms, parameters, f, ...) {
  lapply(arms, function(arm) {
    own <- unname(parameters[[arm$regression]])
    coefficients <- seq_len(ncol(arm$design))
    aux <- own[-coefficients]
    f(drop(arm$design %*% own[coefficients]) + sum(aux * arm$baseline$offset), aux[arm$baseline$own], arm$baseline, ...)
  })
}

value_function.survival_outcome <- function(regressions, analysis) {
  arms <- target_designs(regressions, analysis)
  function(parameters) lapply(for_each_arm(arms, parameters, conditional_log_curves, analysis$grid$times), exp)
}

restricted_mean <- function(curve, grid) sum(lobatto_weights %*% matrix(curve[grid$panels], 5) * diff(grid$edges))

# From a polynomial's values at the nodes to its slopes there.
lobatto_slopes <- outer(lobatto_nodes, 0:4, function(x, k) k * x^pmax(k - 1, 0)) %*% solve(outer(lobatto_nodes, 0:4, "^"))

# Cox's score in two large, equal arms that are followed to the horizon, as a function of the log ratio.
cox_score <- function(control, treated, grid) {
  alive <- lapply(list(control, treated), function(curve) matrix(curve[grid$panels], 5))
  events <- lapply(alive, function(values) -lobatto_weights * lobatto_slopes %*% values)
  log_odds <- log(pmax(alive[[2]], 1e-150) / pmax(alive[[1]], 1e-150))
  function(beta) sum(events[[2]] - (events[[1]] + events[[2]]) * plogis(beta + log_odds))
}

limiting_log_hr <- function(control, treated, grid) {
  if (anyNA(c(control, treated)) || max(tail(control, 1), tail(treated, 1)) > 1 - 1e-12) return(NA_real_)
  uniroot(cox_score(control, treated, grid), c(-1, 1), extendInt = "downX", tol = 1e-13)$root
}

# The effects' slopes in the curves. A hazard ratio's follow from those of its score.
contrast_slopes.survival_outcome <- function(means, analysis) {
  grid <- analysis$grid
  cells <- array(seq_along(means), c(length(grid$times), length(analysis$arms), max(analysis$groups)))
  first <- seq_along(grid$times)
  effects <- expand.grid(scale = analysis$scale, arm = 2:dim(cells)[2], group = seq_len(dim(cells)[3]), stringsAsFactors = FALSE)
  t(mapply(function(scale, arm, group) {
    pair <- as.vector(cells[, c(1, arm), group])
    beta <- if (scale == "log-hr") limiting_log_hr(means[pair][first], means[pair][-first], grid)
    moved <- function(at) switch(scale, "log-hr" = cox_score(at[first], at[-first], grid)(beta),
                                 "rmst" = restricted_mean(at[-first] - at[first], grid), "survival" = tail(at[-first] - at[first], 1))
    steepness <- if (scale == "log-hr") -drop(slopes_of(cox_score(means[pair][first], means[pair][-first], grid), beta)) else 1
    replace(0 * means, pair, slopes_of(moved, means[pair], 1e-7) / steepness)
  }, effects$scale, effects$arm, effects$group, USE.NAMES = FALSE))
}

contrast_means.survival_outcome <- function(means, analysis) {
  grid <- analysis$grid
  contrast_cells(means, analysis, function(control, treated, analysis) vapply(analysis$scale, function(scale) {
    switch(scale, "log-hr" = limiting_log_hr(control, treated, grid), "rmst" = restricted_mean(treated - control, grid),
           "survival" = tail(treated - control, 1))
  }, 0, USE.NAMES = FALSE))
}

# The weights give the restricted mean, and the survival at the horizon.
arm_summaries.survival_outcome <- function(analysis, name) {
  each <- diag(length(analysis$grid$times))
  measure <- c("rmst", "survival")
  list(weights = cbind(apply(each, 2, restricted_mean, analysis$grid), each[, ncol(each)]), outcome = c(name, name), measure = measure,
       link = c("identity", "identity"), shown = measure %in% sub("log-hr", "survival", analysis$scale))
}

# y is a time, censored at the horizon.
synthesize.survival_outcome <- function(model, analysis) {
  arms <- target_designs(model, analysis)
  syntheses_by_row(analysis, function(m, pick) for_each_arm(arms, draw_of(model, m), function(eta, aux, baseline) {
    rows <- pick()
    pmin(event_times(rexp(length(rows)), eta[rows], aux, baseline), analysis$horizon)
  }))
}

# Cox's model of each arm against the reference, or a difference of means. The covariance is from each
# patient's influences, which for Cox's model is coxph's robust variance.
second_stage.survival_outcome <- function(dataset, analysis, control) {
  event <- dataset$y < analysis$horizon
  arm <- as.integer(dataset$arm)
  size <- sum(arm == 1)
  values <- list(rmst = dataset$y, survival = 1 - event)
  fits <- unlist(lapply(2:max(arm), function(other) lapply(analysis$scale, function(scale) {
    sign <- (arm == other) - (arm == 1)
    if (scale != "log-hr") {
      deviations <- values[[scale]] - ave(values[[scale]], arm)
      return(list(estimate = sum(sign * values[[scale]]) / size, influence = sign * deviations / sqrt(size * (size - 1))))
    }
    pair <- data.frame(time = dataset$y, event, treated = sign > 0)[sign != 0, ]
    fit <- survival::coxph(survival::Surv(time, event) ~ treated, pair, ties = "breslow", timefix = FALSE, x = TRUE)
    list(estimate = coef(fit), influence = replace(0 * sign, sign != 0, residuals(fit, "dfbeta")))
  })), recursive = FALSE)
  list(estimate = sapply(fits, `[[`, "estimate"), covariance = crossprod(sapply(fits, `[[`, "influence")),
       means = as.vector(t(sapply(values, tapply, arm, mean))))
}

on_boundary.survival_outcome <- function(means, plug_in, analysis) {
  ends <- seq_along(means) %% length(analysis$grid$times) == 0
  "log-hr" %in% analysis$scale && any(1 - means[ends] < 1e-5 * (1 - plug_in[ends]))
}

unanchored_second_stage.survival_outcome <- function(dataset, analysis) {
  arms <- split(dataset$y, dataset$arm)
  # The estimate, and each patient's influence on it. A restricted mean is taken from the times, and not from the grid.
  effect <- function(y, scale) {
    if (scale == "rmst") return(c(mean(y) - restricted_mean(analysis$known$mean, analysis$grid), y))
    alive <- outer(y, analysis$grid$times, ">=")
    one <- modifyList(analysis, list(arms = 1, scale = scale))
    c(contrast_means(rbind(colMeans(alive)), one), alive %*% t(contrast_slopes(colMeans(alive), one)))
  }
  found <- lapply(unname(arms[active_arms(analysis)]), function(y) vapply(analysis$scale, effect, c(0, y), y = y, USE.NAMES = FALSE))
  fit <- list(estimate = unlist(lapply(found, function(own) own[1, ])),
              covariance = as.matrix(Matrix::bdiag(lapply(found, function(own) cov(own[-1, , drop = FALSE])))) / length(arms[[1]]))
  fit$means <- unlist(lapply(arms, function(y) c(mean(y), mean(y >= analysis$horizon))), use.names = FALSE)
  fit
}
