# R works out every figure of a result, under the names that the JSON gives them.
#
# A "run" is what the figures follow from. For a method that draws random numbers it holds Python's draws, which
# the other checks examine, so that the figures can agree exactly. For any other method it is R's own result.
# `analyses` has an analysis for each outcome.

# Tables of effects ----

# A row for each subgroup, active arm and measure.
effect_labels <- function(analyses, names, reference = analyses[[1]]$arms[1]) {
  analysis <- analyses[[1]]
  measures <- do.call(rbind, Map(measures_of, analyses, names$outcomes))
  at <- expand.grid(measure = seq_len(nrow(measures)), arm = active_arms(analysis), group = seq_len(max(analysis$groups)))
  data.frame(contrast = paste(analysis$arms[at$arm], "vs", reference), scale = measures$scale[at$measure],
             outcome = measures$outcome[at$measure], subgroup = or_else(names$subgroups[at$group], NA),
             time = or_else(analysis$horizon, NA))
}

# Wald's, with the standard error that the interval implies on the side of the null value.
p_values <- function(effects, conf_level, null) {
  df <- or_else(effects$df, Inf)
  reach <- ifelse(effects$estimate > null, effects$estimate - effects$conf_low, effects$conf_high - effects$estimate)
  error <- ifelse(reach > 0, reach / qt((1 + conf_level) / 2, df), sqrt(effects$variance))
  2 * pt(-abs(effects$estimate - null) / error, df)
}

is_ratio <- function(scale) startsWith(scale, "log-")

null_of <- function(scale) 0.5 * (scale == "mann-whitney")

monte_carlo_errors <- c("mcse", "variance_mcse", "conf_low_mcse", "conf_high_mcse")

as_printed <- function(effects, labels, conf_level) {
  effects[setdiff(monte_carlo_errors, names(effects))] <- 0
  ratios <- lapply(effects[c("estimate", "conf_low", "conf_high")], function(x) ifelse(is_ratio(labels$scale) & x < 700, exp(x), NA))
  effects[c("ratio", "ratio_low", "ratio_high")] <- ratios
  effects[c("std_error", "p_value")] <- list(sqrt(effects$variance), p_values(effects, conf_level, null_of(labels$scale)))
  replace(effects, names(labels), labels)
}

# For draws in the order in which they were made.
effective_draws <- function(x) min(length(x), if (length(x) >= 12) suppressWarnings(posterior::ess_basic(x)), na.rm = TRUE)

error_of_mean <- function(x) sd(x) / sqrt(effective_draws(x))

# Each pooled figure is nearly a mean over the analyses. `variances` are taken from the variance between them.
pooling_errors <- function(effects, estimates, variances, simulated = 0) {
  do.call(rbind, lapply(seq_len(nrow(effects)), function(at) with(effects[at, ], {
    own <- estimates[, at]
    spread <- (1 + 1 / length(own)) * (own - mean(own))^2 - variances[, at]
    width <- (conf_high - conf_low) * spread / (4 * variance)
    errors <- apply(cbind(own, spread, own - width, own + width), 2, error_of_mean)
    if (simulated) sqrt(errors^2 + c(1, 2 * variance, 2.7^2, 2.7^2) * variance / simulated) else errors
  })))
}

pooled_table <- function(run, analysis) {
  analyses <- run$analyses
  effects <- pool(analyses, analysis$pooling, analysis$conf_level, run$variates)
  effects[monte_carlo_errors] <- pooling_errors(effects, analyses$estimates, analyses$variances, length(run$variates$t))
  effects[c("between", "within")] <- effects[c("b", "v_bar")]
  list(effects = effects, covariance = cov2cor(pooled_covariance(analyses)) * tcrossprod(sqrt(effects$variance)))
}

percentile_table <- function(run, analysis) {
  effects <- summarize_draws(run$draws, analysis$conf_level, run$quantile_type)
  tail <- (1 - analysis$conf_level) / 2
  effects[monte_carlo_errors] <- do.call(rbind, lapply(seq_len(nrow(effects)), function(at) {
    x <- run$draws[, at]
    # The density at a bound is that of a normal distribution as wide as that half of the interval.
    spreads <- abs(c(effects$conf_low[at], effects$conf_high[at]) - median(x)) / -qnorm(tail)
    c(error_of_mean(x), error_of_mean((x - mean(x))^2), sqrt(tail * (1 - tail) / effective_draws(x)) * spreads / dnorm(qnorm(tail)))
  }))
  list(effects = effects, covariance = cov(run$draws))
}

stretched <- function(effects, wider) {
  factor <- (wider$conf_high - wider$conf_low) / (effects$conf_high - effects$conf_low)
  replace(wider, c("conf_low_mcse", "conf_high_mcse"), effects[c("conf_low_mcse", "conf_high_mcse")] * factor)
}

# The effects and their covariance.
table_of <- function(run, analysis) {
  if (is.null(run$draws)) return(list(effects = cbind(as.data.frame(run$effects), plug_in = if (is.null(run$is_pooled)) run$effects$estimate else NA), covariance = run$covariance))
  table <- if (is.null(run$analyses)) percentile_table(run, analysis) else pooled_table(run, analysis)
  table$effects <- stretched(table$effects, with_cluster_df(table$effects, analysis))
  table$effects$plug_in <- run$plug_in_effects
  table
}

# Our effects less a published one, or with a published arm's variance added.
less_published <- function(effects, estimate, variance, conf_level) {
  found <- indirect_comparison(effects, estimate, sqrt(variance), conf_level)
  found$df <- or_else(effects$df, Inf) * (found$variance / effects$variance)^2
  found$plug_in <- or_else(effects$plug_in, NA) - estimate
  errors <- list(mcse = or_else(effects$mcse, 0), variance_mcse = or_else(effects$variance_mcse, 0))
  bound <- sqrt(errors$mcse^2 + ((found$conf_high - found$estimate) * errors$variance_mcse / (2 * found$variance))^2)
  replace(found, monte_carlo_errors, c(errors, list(bound, bound)))
}

wald_test <- function(estimates, covariance, effects) {
  z <- estimates / sqrt(diag(covariance))
  statistic <- drop(z %*% solve(cov2cor(covariance), z)) / length(z)
  residual <- min(or_else(effects$df, Inf))
  list(statistic = statistic, df = length(z), df_residual = residual, p_value = pf(statistic, length(z), residual, lower.tail = FALSE))
}

# That every subgroup has the same effects.
interaction_test <- function(table, run, analysis) {
  estimates <- if (is.null(run$draws)) table$effects$estimate else colMeans(run$draws)
  covariance <- if (is.null(run$draws)) table$covariance else cov(run$draws)
  groups <- max(analysis$groups)
  # The effects at an ordinal outcome's cuts are averaged.
  cuts <- nrow(measures_of(analysis, ""))
  against_first <- kronecker(cbind(-1, diag(groups - 1)), kronecker(diag(length(estimates) / groups / cuts), matrix(1 / cuts, 1, cuts)))
  wald_test(drop(against_first %*% estimates), against_first %*% covariance %*% t(against_first), table$effects)
}

# VanderWeele and Ding's E-values, with VanderWeele's approximate risk ratios where the event is common.
robustness_table <- function(effects, analyses, null) {
  null <- or_else(null, null_of(effects$scale))
  risks <- unlist(lapply(analyses, function(a) lapply(measure_events(a), function(events) {
    mean(or_else(events, 1) * if (is.null(a$horizon)) 1 else a$index$.time <= a$horizon)
  })))
  as_risk_ratio <- function(log_ratio) {
    root <- sqrt(exp(log_ratio))
    common <- ifelse(effects$scale == "log-or", root, ifelse(effects$scale == "log-hr", (1 - 0.5^root) / (1 - 0.5^(1 / root)), root^2))
    ifelse(rep_len(risks, nrow(effects)) < 0.15, root^2, common)
  }
  e_value <- function(bias) {
    ratio <- exp(abs(log(as_risk_ratio(null + bias) / as_risk_ratio(null + 0 * bias))))
    ifelse(is_ratio(effects$scale) & effects$scale != "log-win-odds", ratio + sqrt(ratio * (ratio - 1)), NA)
  }
  nearest <- pmin(pmax(effects$conf_low, null), effects$conf_high) - null
  data.frame(effects[c("contrast", "scale", "subgroup", "std_error")], null, null_ratio = ifelse(is_ratio(effects$scale), exp(null), NA),
             p_value = p_values(effects, analyses[[1]]$conf_level, null), bias_to_null = effects$estimate - null,
             bias_to_overturn = nearest, e_value = e_value(effects$estimate - null), e_value_interval = e_value(nearest))
}

# One fit to all the data ----

# With a row for each outcome in turn, from a table for each.
alternated <- function(tables) do.call(rbind, tables)[order(unlist(lapply(tables, function(x) seq_len(nrow(x))))), , drop = FALSE]

# Each outcome's regressions, with the parameters that maximize the likelihood or else those in `given`.
fitted_models <- function(analyses, given) {
  Map(function(analysis, own) {
    analysis$index <- filled(analysis$index)
    regressions <- regressions_of(analysis)
    parameters <- or_else(own, lapply(regressions, function(regression) coef(fit_regression(regression, analysis, tight))))
    list(regressions = regressions, parameters = parameters)
  }, analyses, or_else(given, list(NULL)))
}

# Each target row's expected values, with the arms side by side.
row_values <- function(model, analysis) UseMethod("row_values", analysis)

row_values.mean_outcome <- function(model, analysis) {
  do.call(cbind, unlist(Map(function(regression, parameters) lapply(regression$arms, function(arm) {
    rows <- under_arm(analysis, arm)
    offset <- offset_in(regression$formula, rows) * analysis$has_offset
    inverse_link(linear_predictor(design_builder(regression)(rows), parameters) + offset, analysis)
  }), model$regressions, model$parameters), recursive = FALSE))
}

row_values.baseline_outcome <- function(model, analysis) do.call(cbind, value_function(model$regressions, analysis)(model$parameters))

standardized <- function(values, analysis) as.vector(t(rowsum(values * target_shares(analysis), analysis$groups)))

plug_in_run <- function(models, analyses) {
  means <- Map(function(model, analysis) rbind(standardized(row_values(model, analysis), analysis)), models, analyses)
  list(plug_in = drop(interleave(means)), plug_in_effects = drop(interleave(Map(contrast_means, means, analyses))))
}

# The effects with the variance added that comes from the trial's patients being a sample.
in_population <- function(effects, models, analyses, units) {
  added <- drop(interleave(Map(function(model, analysis) {
    analysis$target <- filled(analysis$target)
    values <- row_values(model, analysis)
    influence <- target_influence(values, analysis) %*% t(contrast_slopes(standardized(values, analysis), analysis))
    rbind(colSums(rowsum(influence, units)^2))
  }, models, analyses)))
  factor <- sqrt(1 + added / effects$variance)
  wider <- transform(effects, variance = variance + added, conf_low = estimate + factor * (conf_low - estimate),
                     conf_high = estimate + factor * (conf_high - estimate), between = NA, within = NA)
  stretched(effects, wider)
}

# How far the effects move in each of the other populations that a published table allows.
shift_table <- function(populations, models, analyses, effects) {
  found <- lapply(populations, function(population) {
    moved <- lapply(analyses, function(analysis) {
      rows <- build_frame(population$rows)
      absent <- setdiff(names(analysis$target), names(rows))
      rows[absent] <- analysis$target[1, absent]
      replace(analysis, c("target", "groups", "weights"), list(rows, population$groups, population$weights))
    })
    plug_in_run(models, moved)$plug_in_effects
  })
  do.call(rbind, lapply(found[-1], function(own) {
    shift <- own - found[[1]]
    data.frame(effects[c("contrast", "scale", "subgroup", "std_error")], shift, shift_in_std_errors = shift / effects$std_error)
  }))
}

posterior_figures <- function(posterior) {
  draws <- apply(posterior$chains, 3, c)[posterior$kept, , drop = FALSE]
  parameters <- data.frame(mean = colMeans(draws), sd = apply(draws, 2, sd))
  diagnostics <- list(draws = prod(dim(posterior$chains)[1:2]))
  if (!posterior$has_diagnostics) return(list(parameters = parameters, diagnostics = diagnostics))
  found <- suppressWarnings(job_diagnostics(list(draws = posterior$chains)))
  list(parameters = cbind(parameters, found),
       diagnostics = c(diagnostics, rhat = max(found$rhat), ess_bulk = min(found$ess_bulk), ess_tail = min(found$ess_tail)))
}

# All of them ----

without_subgroups <- function(analysis) modifyList(analysis, list(groups = 0 * analysis$groups + 1))

job_figures <- function(request) {
  published <- request$published
  analyses <- lapply(request$outcomes, function(outcome) with_own_figures(outcome, published, request$edges))
  analysis <- analyses[[1]]
  level <- analysis$conf_level
  method <- request$outcomes[[1]]$method
  names <- request$names
  figures <- list()
  stopped <- list()
  # A part that R cannot work out is reported as such, and costs no other.
  add <- function(name, value) {
    if (!name %in% request$wanted) return()
    tryCatch(figures[[name]] <<- suppressWarnings(value), error = function(condition) stopped[[name]] <<- conditionMessage(condition))
  }
  delayedAssign("models", fitted_models(analyses, request$parameters))
  trial <- if (!is.null(request$outcomes[[1]]$imputation)) build_trial(request$outcomes[[1]], analysis)
  completed <- function(run, analyses) switch(method, run, bootstrap_gcomp = c(run, plug_in_run(models, analyses)),
                                              rubins_rules = pooled_run(run$fits, analysis, complete_data_df(analysis, trial)))
  run <- completed(request$run, analyses)
  table <- table_of(run, analysis)
  estimated <- table$effects
  labels <- effect_labels(analyses, names)
  own <- headline <- as_printed(table$effects, labels, level)
  headline_of <- function(run) as_printed(table_of(run, analysis)$effects, labels, level)
  covariance <- table$covariance

  if (!is.null(published)) {
    against <- effect_labels(analyses, names, published$label)
    comparator <- comparator_figures(published, analysis)
    added <- published_covariance(comparator, run, analysis, nrow(own))
    headline_of <- function(run) {
      variance <- diag(published_covariance(comparator, run, analysis, nrow(own)))
      as_printed(less_published(table_of(run, analysis)$effects, or_else(comparator$estimate, 0), variance, level), against, level)
    }
    headline <- headline_of(run)
    covariance <- covariance + added
    if (!is.null(analysis$known)) table <- list(effects = headline, covariance = covariance)
    add("comparator", if (is.null(comparator$estimate)) comparator else {
      count <- length(comparator$estimate)
      rows <- as_printed(wald_table(comparator$estimate, diag(comparator$std_error^2, count), Inf, analysis), list(scale = rep_len(analysis$scale, count)), level)
      if (count > 1) list(arms = comparator$arms, by_outcome = rows) else modifyList(as.list(rows), c(comparator, list(scale = NULL)))
    })
    add("indirect", headline)
    add("naive", as_printed(naive_effects(comparator, analysis, method), against, level))
    add("common_arm", common_arm_table(published, run, analysis, method))
    if (!is.null(analysis$known)) own <- headline
  }
  add("effects", own)
  add("covariance", table$covariance)
  add("joint_test", wald_test(own$estimate - null_of(own$scale), table$covariance, own))
  add("interaction_test", interaction_test(table, run, analysis))
  add("robustness", robustness_table(headline, analyses, request$null))
  delayedAssign("decisions", decision_tables(headline, covariance, request$tests, level))
  add("adjusted", decisions$adjusted)
  add("non_inferiority", decisions$non_inferiority)
  add("stratified", stratified_table(analysis))
  if (!is.null(request$visits)) add("visits", visit_means(request, analysis))
  add("shifts", do.call(rbind, lapply(request$shifts, function(cell) {
    replace(headline_of(completed(cell$run, analyses)), names(nested("shifts", cell$shifts)), cell$shifts)
  })))
  if (!is.null(figures$shifts)) {
    shifts <- do.call(rbind, lapply(rep(request$shifts, each = nrow(own)), function(cell) unlist(cell$shifts)))
    null <- if (is.null(request$tests$margin)) request$null else margin_of(request$tests, analysis$scale)$value
    figures$shift_tipping_points <- shift_tipping_points(figures$shifts, shifts, null)
  }
  add("unadjusted", unadjusted_table(analyses, names, method))
  add("population", as_printed(labels = labels, conf_level = level, if (method == "delta_gcomp") {
    table_of(delta_gcomp(modifyList(analysis, list(concentration = 1, own_target = request$own_target))), analysis)$effects
  } else {
    in_population(table$effects, models, analyses, request$own_target$target)
  }))
  add("overall", {
    everyone <- lapply(analyses, without_subgroups)
    whole <- if (method == "delta_gcomp") delta_gcomp(everyone[[1]]) else completed(request$overall, everyone)
    as_printed(table_of(whole, analysis)$effects, effect_labels(everyone, names["outcomes"]), level)
  })
  add("assumptions", shift_table(request$populations, models, analyses, replace(own, "std_error", list(sqrt(estimated$variance)))))
  add("means", arm_means(run, analyses, names, method))
  add("rates", arm_rates(figures$means, analyses, names, method))
  add("curves", if (is.null(analysis$causes)) curve_table(run, analysis, names) else incidence_table(run, analysis, names))
  add("causes", cause_count_table(analysis))
  add("distribution", distribution_table(run, analysis, names))
  add("category_counts", category_count_table(analysis, published))
  add("medians", if (method == "maic") weighted_medians(run, analysis) else model_medians(figures$curves))
  add("baselines", baseline_table(analysis))
  add("arms", arm_counts(analyses, names, trial$rows))
  add("observed", observed_table(analyses, names, published))
  add("subgroup_arms", subgroup_arm_table(analysis, names, or_else(trial$rows, analysis$index), request$by))
  shares <- proportions(rowsum(or_else(analysis$weights, 0 * analysis$groups + 1), analysis$groups))
  add("target_subgroups", data.frame(subgroup = names$subgroups, share = as.vector(shares)))
  add("weights", weight_summary(run$weights, analysis))
  add("overlap", overlap_figures(analysis, names$covariates))
  add("overlap.ess", effective_size(trial_weights(balance_deviations(with_filled_rows(without_subgroups(analysis))), analysis)))
  add("summary_fit", summary_fit_table(request$summary))
  add("settings.horizon", or_else(request$horizon, default_horizon(analysis, published$patients, method)))
  add("data.target.published_size", published_size(request$summary))
  if (!is.null(request$posterior)) figures <- c(figures, posterior_figures(request$posterior))
  if (!is.null(run$variates)) {
    figures$diagnostics[c("negative_variance_draws", "simulation_draws")] <- list(sum(estimated$negative), nrow(own) * length(run$variates$t))
  }
  if (identical(run$quantile_type, 6)) figures$diagnostics <- list(resamples = analysis$resamples, failed_resamples = analysis$resamples - nrow(run$draws))
  list(figures = lapply(figures, as_rows), stopped = stopped,
       subgroups = if (!is.null(request$by) && length(analyses) == 1) {
         as_rows(subgroup_table(own, figures$interaction_test, analysis, or_else(trial$rows, analysis$index), request$by))
       },
       overall_means = if (!is.null(request$overall) && !is.null(run$draws)) run$means %*% kronecker(shares, diag(ncol(run$means) / length(shares))),
       correlations = if (!is.null(request$summary)) correlation_table(request$summary))
}

# Marks each table, which Python turns into a list of rows. A missing label is left empty.
as_rows <- function(value) {
  if (!is.list(value)) return(value)
  if (!is.data.frame(value)) return(lapply(value, as_rows))
  list(.columns = lapply(value, function(column) if (is.character(column)) replace(column, is.na(column), "") else column))
}
