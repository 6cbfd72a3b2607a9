# R's side of the checks for several studies. It reads the published files itself.

numeric_column <- function(table, ...) {
  at <- na.omit(match(tolower(c(...)), tolower(names(table$columns))))
  if (!length(at)) return(NULL)
  cells <- as.character(table$columns[[at[1]]])
  suppressWarnings(as.numeric(sub(",", ".", sub("%", "", cells, fixed = TRUE), fixed = TRUE))) / ifelse(grepl("%", cells, fixed = TRUE), 100, 1)
}

label_column <- function(table, ...) {
  loose(tidy_text(as.character(table$columns[[na.omit(match(tolower(c(...)), tolower(names(table$columns))))[1]]])))
}

rows_of_arm <- function(table, arm, request) {
  is_named <- function(cells, label) cells == loose(label) | (suppressWarnings(as.numeric(cells) == as.numeric(label)) %in% TRUE)
  which(is_named(label_column(table, request$study_id, "study", "studyid", "trial"), arm$study) &
          is_named(label_column(table, request$treatment, "trt", "arm", "treatment", "treat", "group", "trt01p", "trtp"), arm$arm))
}

# Without a network's file, the one published study is given as Python read it.
with_results <- function(arm, tables, request, is_rate) {
  arm$rows <- build_frame(arm$rows)
  y <- arm$times
  if (!is.null(table <- tables$comparator_data)) {
    rows <- rows_of_arm(table, arm, request)
    y <- prepare_patients(modifyList(table, list(rows = length(rows), columns = lapply(table$columns, `[`, rows))), list())[[1]]
  }
  if (!is.null(y)) return(c(arm, list(patients = data.frame(.time = y[, 1], .outcome = y[, 2]))))
  given <- arm$statistics
  if (!is.null(table <- tables$network)) {
    figure <- function(prefix, ...) Filter(Negate(is.na), numeric_column(table, paste0(prefix, c(...)))[rows_of_arm(table, arm, request)])
    figures <- function(prefix) Filter(length, list(
      n = figure(prefix, "n"), sum = figure(prefix, "events", "count", "sum"), mean = figure(prefix, "mean"), sd = figure(prefix, "sd", "std"),
      se = figure(prefix, "se", "sem"), proportion = c(figure(prefix, "prop", "proportion"), figure(prefix, "percent") / 100),
      exposure = figure(prefix, "exposure", outer(c("person", "patient"), outer(c("", "-", "_", ".", " "), c("years", "time"), paste0), paste0))))
    given <- figures("")
    if (length(own <- figures(paste0(request$outcome, "_")))) given <- modifyList(given[intersect(c("n", "exposure"), names(given))], own)
  }
  exposure <- if (is_rate) given$exposure else given$n
  found <- as.list(published_mean(given, request$family, is_rate))
  if (request$family %in% c("poisson", "negative-binomial")) found$variance <- found$mean / exposure
  c(arm, found, list(n = given$n, exposure = exposure))
}

# Each published mean, SD and proportion, beside that of the arm's integration points.
point_moments <- function(arm, table, request) {
  do.call(rbind, lapply(names(arm$rows), function(name) {
    x <- arm$rows[[name]]
    x <- if (is.factor(x)) suppressWarnings(as.numeric(as.character(x))) else as.numeric(x)
    mean <- sum(arm$weights * x)
    spread <- sqrt(sum(arm$weights * (x - mean)^2))
    published <- vapply(c("_mean", "_prop", "_sd"), function(ending) or_else(numeric_column(table, paste0(name, ending))[rows_of_arm(table, arm, request)], NA_real_), 0)
    found <- data.frame(place = paste0(name, names(published), " of ", arm$arm, " in ", arm$study), built = c(mean, mean, spread), published, spread)
    found[complete.cases(found) & spread > 0, ]
  }))
}

fitted_arm <- function(arm, time, network, draws, level) {
  is_ours <- isTRUE(arm$is_ours)
  y <- arm$patients
  fitted <- network_values(network, draws, arm$rows, arm$weights, arm$study, arm$arm, c(0, time), is_ours)
  fitted <- fitted[, ncol(fitted)]
  exposure <- if (is_ours && network$link == "log") mean(exp(offset_in(network$formula, y))) else 1
  observed <- if (!is.na(time)) {
    with(kaplan_meier(y$.time, y$.outcome, rep(1, nrow(y)), time), c(curve, sqrt(sum(on_curve^2))))
  } else if (is_ours) c(mean(y$.outcome), sqrt(sum((y$.outcome - mean(y$.outcome))^2)) / nrow(y)) else c(arm$mean, sqrt(arm$variance))
  figures <- c(observed, mean(fitted), quantile(fitted, c(1 - level, 1 + level) / 2)) / exposure
  events <- if (is.null(y)) arm$mean * arm$n else sum(y$.outcome)
  data.frame(study = arm$study, arm = arm$arm, n = or_else(nrow(y), arm[["n"]]), events = if (!is.na(time) || network$family == "binomial") events else NA_real_, time,
             as.list(setNames(figures, c("observed", "std_error", "fitted", "fitted_low", "fitted_high"))))
}

# For each treatment, the time up to which both it and the target's baseline were observed.
data_ends <- function(arms, request) {
  ends <- sapply(arms, function(arm) max(arm$patients$.time))
  as.vector(pmin(tapply(ends, factor(sapply(arms, `[[`, "arm"), request$treatments), max), max(ends[sapply(arms, `[[`, "study") == request$target_study])))
}

read_network <- function(request) {
  tables <- lapply(request$sources, function(source) c(read_source(source), source[c("decimal_marks", "mixed")]))
  formula <- build_formula(request$formula)
  formula[[2]] <- quote(.outcome)
  patients <- build_frame(request$index)
  y <- as.matrix(request$y)
  patients[c(".outcome", ".arm", ".study")] <- list(y[, ncol(y)], request$treatments[request$arm], build_column(request$study))
  if (ncol(y) == 2) patients$.time <- y[, 1]
  is_rate <- length(attr(terms(formula), "offset")) > 0
  published <- lapply(request$published, with_results, tables, request, is_rate)
  # predict() wants the offset's columns even where the offset is then left out.
  with_offsets <- function(rows) {
    for (name in setdiff(names(request$index$columns), names(rows))) rows[[name]] <- rep(patients[[name]][1], nrow(rows))
    rows
  }
  moments <- if (!is.null(tables$network)) do.call(rbind, lapply(published, point_moments, tables$network, request))
  published <- lapply(published, function(arm) replace(arm, "rows", list(with_offsets(arm$rows))))
  network <- c(request[c("treatment", "treatments", "groups", "family", "link", "knots", "knot_placement", "horizon")],
               list(formula = formula, patients = patients, published = published, moments = moments, target = with_offsets(build_frame(request$target))))
  if (ncol(y) == 2) network$horizon <- or_else(request$horizon, min(data_ends(c(own_arms(network), published), request)))
  specify_network(network)
}

# The later stages see one trial that has every treatment.
as_one_trial <- function(network, request) {
  analysis <- c(request[c("family", "link", "scale", "conf_level", "pooling", "synthesis")], list(arms = network$treatments, groups = 1))
  if (is.null(network$times)) return(structure(analysis, class = "mean_outcome"))
  analysis$horizon <- network$horizon
  jumps <- if (network$family == "piecewise") study_baseline(network, request$target_study)$knots
  analysis$grid <- time_grid(analysis, panel_edges(analysis, panel_shares, jumps))
  structure(analysis, class = c("survival_outcome", "baseline_outcome"))
}

pair_evidence <- function(at, request, analysis, values) {
  pair <- request$pairs[at, ]
  two <- replace(analysis, "arms", list(analysis$arms[pair]))
  width <- ncol(values) / length(analysis$arms)
  own <- (at - 1) * length(analysis$scale) + seq_along(analysis$scale)
  run <- replace(request$run, "draws", list(request$run$draws[, own, drop = FALSE]))
  if (!is.null(run$analyses)) run$analyses <- with(run$analyses, list(estimates = estimates[, own, drop = FALSE], variances = variances[, own, drop = FALSE], within = within[own, own]))
  datasets <- function(m) list(data.frame(y = unlist(request$syntheses[[m]][pair]), arm = factor(rep(1:2, lengths(request$syntheses[[m]][pair])))))
  list(draws = contrast_means(values[, outer(seq_len(width), (pair - 1) * width, "+"), drop = FALSE], two),
       table = as_printed(table_of(run, two)$effects, effect_labels(list(two), request$names), analysis$conf_level),
       second_stage = if (length(request$syntheses)) analyze(datasets, two, length(request$syntheses), tight))
}

job_network <- function(request) {
  network <- read_network(request)
  analysis <- as_one_trial(network, request)
  draws <- apply(request$posterior$chains, 3, c)[request$posterior$kept, , drop = FALSE]
  first <- head(draws, request$checked_draws)
  study <- or_else(request$target_study, as.character(build_column(request$target_studies)))
  weights <- or_else(request$weights, rep(1, nrow(network$target)))
  in_target <- function(draws, times) network_values(network, draws, network$target, weights, study, network$treatments, times, request$has_offset)
  values <- in_target(first, analysis$grid$times)
  pairs <- lapply(seq_len(nrow(request$pairs)), pair_evidence, request, analysis, values)
  joined <- function(...) do.call(cbind, lapply(pairs, `[[`, c(...)))
  league <- do.call(rbind, lapply(pairs, `[[`, "table"))
  own <- which(rep(request$pairs[, 1] == 1, each = length(analysis$scale)))
  run <- request$run
  covariance <- if (is.null(run$analyses)) cov(run$draws[, own, drop = FALSE]) else {
    cov2cor(pooled_covariance(run$analyses)[own, own, drop = FALSE]) * tcrossprod(league$std_error[own])
  }
  arms <- c(own_arms(network), network$published)
  shown <- do.call(rbind, Map(fitted_arm, arms, request$arm_times, MoreArgs = list(network, draws[request$fitted_draws, , drop = FALSE], analysis$conf_level)))
  totals <- rowsum(shown[c("n", "events")], factor(shown$arm, network$treatments))
  means <- arm_means(run, list(analysis), request$names, "mim")
  figures <- c(posterior_figures(request$posterior), list(
    league = league, effects = league[own, ], indirect = league[request$indirect, ], covariance = covariance, means = means,
    joint_test = wald_test(league$estimate[own], covariance, league[own, ]), priors = network_priors(network),
    network = list(arms = shown), arms = data.frame(arm = network$treatments, round(totals)), settings = list(horizon = network$horizon)))
  if (!is.null(run$variates)) {
    figures$diagnostics[c("negative_variance_draws", "simulation_draws")] <- list(sum(league$negative[own]), length(own) * length(run$variates$t))
  }
  if (is.null(network$times)) {
    exposure <- if (request$has_offset) weighted.mean(exp(offset_in(network$formula, network$target)), weights) else 1
    rates <- c("estimate", "std_error", "conf_low", "conf_high")
    if (request$has_rates) figures$rates <- replace(means, rates, means[rates] / exposure)
  } else {
    figures$curves <- curve_table(run, analysis, request$names)
    figures$medians <- model_medians(figures$curves)
    figures$baselines <- Map(function(data, baseline) list(events = sum(data$.outcome), knots = as.list(baseline$knots), unit = baseline$unit), network$times, network$baselines)
  }
  list(figures = lapply(figures, as_rows), moments = as.list(network$moments), log_posterior = network_log_posterior(network, first), values = values,
       effect_draws = joined("draws"), lifetime = if (!is.null(request$times)) in_target(head(first, 2), request$times),
       data_ends = if (!is.null(network$times)) data_ends(arms, request),
       second_stage = if (length(request$syntheses)) list(estimates = joined("second_stage", "estimates"), variances = joined("second_stage", "variances")))
}
