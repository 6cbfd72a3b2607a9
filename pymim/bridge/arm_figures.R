# The figures of each arm, and of the trial as it was observed. figures.R says what a run is.

cell_labels <- function(analysis, names) {
  at <- expand.grid(arm = seq_along(analysis$arms), group = seq_len(max(analysis$groups)))
  data.frame(arm = as.character(analysis$arms)[at$arm], subgroup = or_else(names$subgroups[at$group], NA))
}

# Several outcomes have one value each.
all_summaries <- function(analyses, names) {
  if (!inherits(analyses[[1]], "mean_outcome")) return(arm_summaries(analyses[[1]], names$outcomes))
  list(weights = diag(length(analyses)), outcome = names$outcomes, link = sapply(analyses, function(analysis) scale_link(analysis$scale[1])))
}

arm_means <- function(run, analyses, names, method) {
  analysis <- analyses[[1]]
  labels <- cell_labels(analysis, names)
  summaries <- all_summaries(analyses, names)
  weights <- summaries$weights
  tail <- (1 + analysis$conf_level) / 2
  alternated(lapply(seq_len(ncol(weights))[or_else(summaries$shown, TRUE)], function(at) {
    link <- make.link(summaries$link[at])
    g <- switch(link$name, logit = qlogis, link$linkfun)
    inverse <- switch(link$name, logit = plogis, log = exp, identity)
    of_cells <- kronecker(diag(nrow(labels)), weights[, at])
    plug_in <- if (!is.null(run[["plug_in"]])) drop(run[["plug_in"]] %*% of_cells)
    # The grid only samples a Kaplan-Meier curve, so its area is taken from the steps themselves.
    if (method == "maic" && identical(summaries$measure[at], "rmst")) plug_in <- sapply(observed_means(analysis, analysis$index, run$weights)$arms, `[[`, "area")
    if (is.null(run$draws)) {
      estimate <- plug_in
      error <- sqrt(diag(t(of_cells) %*% run$plug_in_covariance %*% of_cells))
      half_width <- qt(tail, run$effects$df[1]) * error / link$mu.eta(g(estimate))
      bounds <- inverse(rbind(g(estimate) - half_width, g(estimate) + half_width))
    } else {
      draws <- run$means %*% of_cells
      centre <- colMeans(g(run$summaries[, seq(at, ncol(run$summaries), ncol(weights)), drop = FALSE]))
      estimate <- inverse(centre)
      error <- apply(draws, 2, sd)
      bounds <- apply(draws, 2, quantile, c(1 - tail, tail), type = run$quantile_type)
      if (!is.null(analysis$cluster)) bounds <- inverse(t(centre + qt(tail, cluster_df(analysis)) / qnorm(tail) * (t(g(bounds)) - centre)))
    }
    data.frame(labels, outcome = summaries$outcome[at], measure = or_else(summaries$measure[at], NA), estimate,
               std_error = error, conf_low = bounds[1, ], conf_high = bounds[2, ], plug_in = or_else(if (is.null(run$is_pooled)) plug_in, NA),
               time = or_else(analysis$horizon, NA))
  }))
}

# In each subgroup, the exposure at which the means are taken.
mean_exposures <- function(analysis, method) {
  if (!analysis$has_offset || method == "maic") return(rep(1, max(analysis$groups)))
  standardized(exp(offset_in(analysis$formula, analysis$target)), analysis)
}

arm_rates <- function(means, analyses, names, method) {
  figures <- c("estimate", "std_error", "conf_low", "conf_high", "plug_in")
  means[figures] <- means[figures] / mean_exposures(analyses[[1]], method)[if (is.null(names$subgroups)) 1 else match(means$subgroup, names$subgroups)]
  means[means$outcome %in% names$outcomes[sapply(analyses, `[[`, "link") %in% c("log", "cloglog")], ]
}

# Wald's band for the log of the cumulative hazard.
log_log_band <- function(survival, errors, multiple) {
  half_width <- pmin(multiple * errors / (survival * -log(survival)), 700)
  half_width[is.na(half_width) | half_width < 0] <- 0
  cbind(survival^exp(half_width), survival^exp(-half_width))
}

# Of values that are probabilities. `wald` gives the bounds of a single fit.
value_bands <- function(run, analysis, wald) {
  tail <- (1 + analysis$conf_level) / 2
  if (is.null(run$draws)) {
    estimate <- pmin(pmax(run[["plug_in"]], 0), 1)
    error <- sqrt(abs(diag(run$plug_in_covariance)))
    bounds <- wald(estimate, error, qt(tail, run$effects$df[1]))
  } else {
    estimate <- colMeans(run$means)
    error <- apply(run$means, 2, sd)
    bounds <- estimate + qt(tail, cluster_df(analysis)) / qnorm(tail) * (t(apply(run$means, 2, quantile, c(1 - tail, tail))) - estimate)
    bounds <- pmin(pmax(bounds, 0), 1)
  }
  data.frame(estimate, std_error = error, conf_low = bounds[, 1], conf_high = bounds[, 2])
}

curve_table <- function(run, analysis, names) {
  labels <- cell_labels(analysis, names)
  cell <- rep(seq_len(nrow(labels)), each = length(analysis$grid$times))
  data.frame(labels[cell, ], cell, time = analysis$grid$times, value_bands(run, analysis, log_log_band))
}

# Where each curve, and each edge of its band, last crosses a half. The cumulative hazard is linear between times.
model_medians <- function(curves) {
  do.call(rbind, lapply(unname(split(curves, curves$cell)), function(curve) {
    times <- curve$time
    crossing <- function(values) {
      near <- max(which(values > 0.5)) + 0:1
      if (near[2] > length(values)) NA else approx(-log(pmax(values[near], 1e-300)), times[near], log(2))$y
    }
    median <- crossing(curve$estimate)
    steps <- diff(times)
    slopes <- diff(curve$estimate) / steps
    inner <- (head(slopes, -1) * steps[-1] + slopes[-1] * head(steps, -1)) / (steps[-1] + head(steps, -1))
    at_median <- function(values) approx(times, values, as.numeric(median))$y
    data.frame(curve[1, c("arm", "subgroup")], estimate = median, conf_low = crossing(curve$conf_low), conf_high = crossing(curve$conf_high),
               std_error = at_median(curve$std_error) / -at_median(c(slopes[1], inner, tail(slopes, 1))))
  }))
}

# The medians of the weighted Kaplan-Meier curves, with Brookmeyer and Crowley's bounds.
weighted_medians <- function(run, analysis) {
  index <- analysis$index
  weighting <- weighting_of(analysis)
  multiple <- qt((1 + analysis$conf_level) / 2, cluster_df(analysis))
  do.call(rbind, lapply(seq_along(analysis$arms), function(arm) {
    weights <- run$weights * (index$.arm == arm)
    fit <- survival::survfit(survival::Surv(.time, .outcome) ~ 1, index, weights = weights, subset = weights > 0, timefix = FALSE)
    # The influences are worked out for a hundred times at once, to save memory.
    errors <- unlist(lapply(split(fit$time, seq_along(fit$time) %/% 100), function(times) {
      influence <- as.matrix(kaplan_meier(index$.time, index$.outcome, weights, times)$on_curve)
      if (analysis$variance != "robust") influence <- weighting$net(influence, is.null(analysis$cluster))
      sqrt(diag(influence_covariance(influence, analysis)))
    }))
    band <- log_log_band(fit$surv, errors, multiple)
    band[fit$surv < 1e-12, ] <- NA
    fit[c("lower", "upper")] <- list(band[, 1], band[, 2])
    found <- unlist(quantile(fit, 0.5), use.names = FALSE)
    data.frame(arm = as.character(analysis$arms)[arm], estimate = found[1], conf_low = found[2], conf_high = found[3],
               std_error = diff(found[2:3]) / (2 * multiple))
  }))
}

baseline_table <- function(analysis) {
  unlist(lapply(regressions_of(analysis), function(regression) {
    groups <- baseline_groups(regression$data, regression$baseline)
    lapply(seq_along(groups), function(at) {
      baseline <- baseline_in(regression$baseline, at)
      list(events = sum(regression$data$.outcome[groups[[at]]]), knots = as.list(baseline$knots), unit = baseline$unit)
    })
  }), recursive = FALSE)
}

# The last time with 15 patients at risk, or a quarter of a small arm.
steady_horizon <- function(times) sort(times, decreasing = TRUE)[min(max(length(times) %/% 4, 1), 15)]

# `published` has the times and events of each of another study's arms.
default_horizon <- function(analysis, published, method) {
  ours <- split(analysis$index$.time, analysis$index$.arm)
  theirs <- lapply(published, function(y) y[, 1])
  needs_curves <- any(analysis$scale != "log-hr")
  curves <- c(if (method == "doubly_robust" || (method == "maic" && needs_curves)) ours,
              if (needs_curves || (!is.null(analysis$known) && method != "maic")) theirs)
  min(vapply(c(ours, theirs), max, 0), vapply(curves, steady_horizon, 0))
}

# The trial as it was observed ----

# For each measure, each patient's events, or NULL if its outcome has none.
measure_events <- function(analysis) UseMethod("measure_events")

measure_events.default <- function(analysis) rep(list(if (!has_free_scale(analysis)) analysis$index$.outcome), length(analysis$scale))

# If outcomes are imputed, n counts all the `patients`.
arm_counts <- function(analyses, names, patients) {
  unique(do.call(rbind, Map(function(analysis, name) do.call(rbind, Map(function(outcome, events) {
    data.frame(arm = as.character(analysis$arms), outcome, n = tabulate(arm_of(analysis, or_else(patients, analysis$index))),
               events = if (is.null(events)) NA else as.vector(tapply(events, arm_of(analysis), sum)))
  }, measures_of(analysis, name)$outcome, measure_events(analysis), USE.NAMES = FALSE)), analyses, names$outcomes)))
}

# Each arm's outcomes without adjustment.
observed_table <- function(analyses, names, published) {
  if (inherits(analyses[[1]], "survival_outcome")) return(observed_survival(analyses[[1]], published$patients))
  do.call(rbind, Map(function(analysis, outcome) {
    by_arm <- function(x, f) as.vector(tapply(x, arm_of(analysis), f))
    y <- analysis$index$.outcome
    has_rate <- length(attr(terms(analysis$formula), "offset")) > 0 && analysis$link %in% c("log", "cloglog")
    rate <- if (has_rate) by_arm(y, sum) / by_arm(exp(offset_in(analysis$formula, analysis$index)), sum) else NA
    data.frame(arm = as.character(analysis$arms), outcome, n = by_arm(y, length), mean = by_arm(y, mean), sd = by_arm(y, sd), rate)
  }, analyses, names$outcomes))
}

observed_survival <- function(analysis, published) {
  ours <- lapply(split(analysis$index, arm_of(analysis)), function(rows) cbind(rows$.time, rows$.outcome))
  do.call(rbind, Map(function(y, is_published) {
    fit <- survival::survfit(survival::Surv(y[, 1], y[, 2]) ~ 1, conf.type = "log-log", conf.int = analysis$conf_level, timefix = FALSE)
    medians <- unlist(quantile(fit, 0.5), use.names = FALSE)
    if (!is.null(analysis$cluster) && !is_published) medians[2:3] <- NA
    is_reached <- analysis$horizon <= max(y[, 1]) || min(fit$surv) < 1e-12
    at_horizon <- if (is_reached) published_curve(y, analysis$horizon) else list(area = NA, curve = NA)
    data.frame(is_published, median = medians[1], median_low = medians[2], median_high = medians[3], rmst = at_horizon$area, survival = at_horizon$curve)
  }, unname(c(ours, published)), rep(c(FALSE, TRUE), c(length(ours), length(published)))))
}

# The trial's patients and events in each subgroup of `column`, if the model has it. n counts all the `patients`.
subgroup_arm_table <- function(analysis, names, patients, column) {
  if (is.null(column)) return(NULL)
  labels <- cell_labels(analysis, names)
  total <- function(rows, values) mapply(function(arm, level) {
    sum(values[as.character(rows[[column]]) == level & as.character(analysis$arms)[arm_of(analysis, rows)] == arm], na.rm = TRUE)
  }, labels$arm, labels$subgroup, USE.NAMES = FALSE)
  events <- measure_events(analysis)[[1]]
  data.frame(labels, n = total(patients, rep(1, nrow(patients))), events = if (is.null(events)) NA else total(analysis$index, events))
}

# Each active arm's estimate and variance on one scale, or NULL if there are none. `to_horizon` censors a Cox model there.
raw_comparison <- function(analysis, method, to_horizon) UseMethod("raw_comparison")

raw_comparison.mean_outcome <- function(analysis, method, to_horizon) {
  index <- analysis$index
  arm <- arm_of(analysis)
  has_offset <- length(attr(terms(analysis$formula), "offset")) > 0
  if (has_offset && !(analysis$link == "log" && is_ratio(analysis$scale))) return(NULL)
  observed <- observed_means(analysis, index, rep(1, nrow(index)), unshrunk = FALSE)
  sizes <- tabulate(arm)[arm]
  is_binary <- analysis$family == "binomial" || (analysis$family == "ordinal" && is_at_each_cut(analysis$scale))
  correction <- if (is.null(analysis$cluster) && !is_binary) sqrt(sizes / pmax(sizes - 1, 1)) else 1
  means <- observed$means
  covariance <- influence_covariance(observed$influence * correction, analysis)
  if (has_offset && analysis$variance == "model" && method %in% c("mim", "bayes_gcomp", "delta_gcomp") && all(means > 0)) {
    rows <- data.frame(y = index$.outcome, arm = factor(arm), exposure = offset_in(analysis$formula, index))
    fit <- fit_maximum_likelihood(y ~ 0 + arm + offset(exposure), rows, analysis, tight)
    means <- unname(exp(coef(fit)))
    covariance <- model_covariance(fit, analysis) * tcrossprod(means)
  }
  slopes <- contrast_slopes(means, analysis)
  list(estimate = drop(contrast_means(rbind(means), analysis)), variance = rowSums(slopes %*% covariance * slopes), time = NA)
}

raw_comparison.survival_outcome <- function(analysis, method, to_horizon) {
  index <- analysis$index
  if (analysis$scale == "log-hr") {
    end <- if (to_horizon) analysis$horizon else Inf
    fit <- survival::coxph(survival::Surv(pmin(.time, end), .outcome & .time <= end) ~ factor(.arm), index, ties = analysis$ties, timefix = FALSE, x = TRUE)
    covariance <- if (is.null(analysis$cluster)) vcov(fit) else influence_covariance(as.matrix(residuals(fit, "dfbeta")), analysis)
    # coxph stops at a large number where the estimate is infinite.
    return(if (isTRUE(all(abs(coef(fit)) < 12))) list(estimate = unname(coef(fit)), variance = diag(covariance), time = end))
  }
  if (analysis$horizon > min(tapply(index$.time, index$.arm, max))) return(NULL)
  found <- fixed_weights_estimate(analysis, index, rep(1, nrow(index)), TRUE)
  list(estimate = found$estimate, variance = diag(influence_covariance(found$on_estimate, analysis)), time = analysis$horizon)
}

# The trial's own arms, in the trial itself. A patient whose arm is imputed is in neither.
as_observed <- function(analysis, scale) {
  analysis$index <- analysis$index[!is.na(arm_of(analysis)), , drop = FALSE]
  analysis[c("scale", "groups", "known")] <- list(scale, 1, NULL)
  structure(analysis, class = setdiff(class(analysis), "unanchored"))
}

raw_effects <- function(analysis, method, to_horizon = FALSE) {
  found <- raw_comparison(analysis, method, to_horizon)
  if (is.null(found)) return(NULL)
  cbind(wald_table(found$estimate, diag(found$variance, length(found$variance)), cluster_df(analysis), analysis), time = found$time)
}

unadjusted_table <- function(analyses, names, method) {
  tables <- Map(function(analysis, outcome) lapply(analysis$scale, function(scale) {
    alone <- as_observed(analysis, scale)
    effects <- raw_effects(alone, method)
    labels <- effect_labels(list(alone), list(outcomes = outcome))
    by_cut <- order(match(labels$outcome, labels$outcome))
    if (!is.null(effects)) as_printed(effects, labels[c("contrast", "scale", "outcome")], analysis$conf_level)[by_cut, ]
  }), analyses, names$outcomes)
  table <- do.call(rbind, unlist(tables, recursive = FALSE))
  table[is.finite(table$estimate + table$variance), ]
}

effective_size <- function(weights) sum(weights)^2 / sum(weights^2)

weight_summary <- function(weights, analysis) {
  deviations <- balance_deviations(analysis)
  formula <- or_else(analysis$balance, formula_within_arm(analysis))
  terms <- design_builder(list(formula = formula, data = analysis$index))(analysis$index)[, -1, drop = FALSE]
  balance <- function(rows) {
    data.frame(name = colnames(terms), trial = colMeans(terms[rows, , drop = FALSE]), target = terms[1, ] - deviations[1, ],
               weighted = drop(proportions(weights[rows]) %*% terms[rows, , drop = FALSE]), std_error = apply(terms, 2, sd))
  }
  arms <- setNames(split(seq_along(weights), arm_of(analysis)), as.character(analysis$arms))
  variances <- sapply(arms, function(rows) diag(var(terms[rows, , drop = FALSE])))
  dim(variances) <- c(ncol(terms), length(arms))
  own <- rowMeans(variances[, or_else(analysis$target_arms, TRUE), drop = FALSE])
  spreads <- sqrt(ifelse(own > 1e-12 * rowMeans(variances), own, rowMeans(variances)))
  differences <- if (analysis$balance_arms || analysis$propensity) do.call(rbind, lapply(names(arms)[-1], function(arm) {
    sizes <- (balance(arms[[arm]])[c("trial", "weighted")] - balance(arms[[1]])[c("trial", "weighted")]) / spreads
    data.frame(arm, name = colnames(terms), before = sizes$trial, after = sizes$weighted, std_error = 1)
  }))
  list(differences = differences, ess = effective_size(weights), n = length(weights), largest = max(weights) / mean(weights), balance = balance(seq_along(weights)),
       arms = data.frame(arm = names(arms), n = lengths(arms), ess = sapply(arms, function(rows) effective_size(weights[rows]))),
       balance_by_arm = do.call(rbind, Map(function(rows, arm) cbind(balance(rows), arm), arms, names(arms))))
}

with_filled_rows <- function(analysis) replace(analysis, c("index", "target"), list(filled(analysis$index), filled(analysis$target)))

overlap_figures <- function(analysis, covariates) {
  analysis <- with_filled_rows(analysis)
  covariates <- Filter(function(name) is.factor(analysis$index[[name]]) == is.factor(analysis$target[[name]]), covariates)
  features <- function(rows) do.call(cbind, lapply(covariates, function(name) {
    if (!is.factor(rows[[name]])) return(matrix(as.numeric(rows[[name]]), dimnames = list(NULL, name)))
    levels <- levels(droplevels(analysis$index[[name]]))
    if (length(levels) == 2) levels <- levels[2]
    structure(outer(as.character(rows[[name]]), levels, "==") + 0, dimnames = list(NULL, paste(name, "=", levels)))
  }))
  trial <- features(analysis$index)
  target <- features(analysis$target)
  shares <- proportions(or_else(analysis$weights, rep(1, nrow(target))))
  spreads <- apply(trial, 2, sd)
  spreads[spreads == 0] <- 1
  is_outside <- t(t(target) < apply(trial, 2, min) | t(target) > apply(trial, 2, max))
  inverse <- MASS::ginv(crossprod(scale(trial, TRUE, spreads)), 1e-10)
  distances <- function(rows) mahalanobis(scale(rows, colMeans(trial), spreads), FALSE, inverse, inverted = TRUE)
  thinned <- seq(1, nrow(target), ceiling(nrow(target) / 50000))
  is_distant <- distances(target[thinned, , drop = FALSE]) > max(distances(trial)) * (1 + 1e-9)
  means <- drop(shares %*% target)
  list(covariates = data.frame(covariate = colnames(trial), trial_mean = colMeans(trial), target_mean = means, std_error = spreads,
                               standardized_difference = (means - colMeans(trial)) / spreads, share_outside = drop(shares %*% is_outside)),
       share_outside = sum(shares[rowSums(is_outside) > 0]), share_distant = weighted.mean(is_distant, shares[thinned]))
}
