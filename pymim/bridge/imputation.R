# R's side of the checks of imputed outcomes. `request$imputation` describes the trial, as r_reference/imputation.R does.

own_imputations <- 400

build_trial <- function(request, analysis) {
  trial <- request$imputation
  trial$rows <- build_frame(trial$rows)
  if (".unused" %in% names(analysis$index)) trial$rows$.unused <- 0
  if (!is.null(trial$measured)) trial$responder <- build_formula(request$formula)[[2]]
  trial$regressions <- lapply(regressions_of(analysis), function(r) c(r, list(design_of = design_builder(r))))
  trial
}

replayed <- function(variates) {
  next_of <- function(name) function(count) {
    taken <- head(variates[[name]], count)
    variates[[name]] <<- tail(variates[[name]], length(variates[[name]]) - count)
    taken
  }
  list(normal = next_of("normal"), chi_squared = function(df) next_of("chi_squared")(1))
}

# A function of the shifts for each completed trial. Without `variates`, R draws its own.
imputers <- function(analysis, trial, count, variates, draws) {
  size <- length(trial$imputed)
  numbers <- function(name, m, generate, size) if (is.null(variates)) generate(size) else variates[[name]][m, ]
  if (trial$kind == "measures") {
    data <- measurements(analysis, trial)
    fits <- if (is.null(variates)) draw_fits(data, count) else lapply(variates$chains, function(own) draw_fits(data, 1, replayed(own))[[1]])
  }
  lapply(seq_len(count), function(m) {
    draw <- lapply(draws, function(own) own[m, ])
    switch(trial$kind,
      measures = {
        normal <- numbers("standard_normal", m, rnorm, sum(is.na(data$y[, data$at])))
        function(shifts) impute_measures(analysis, trial, data, fits[[m]], shifts, normal)
      },
      events = {
        logistic <- numbers("logistic", m, rlogis, size)
        function(shifts) impute_events(analysis, trial, draw, shifts, logistic)
      },
      categories = {
        logistic <- numbers("logistic", m, rlogis, size)
        function(shifts) impute_categories(analysis, trial, draw, shifts, logistic)
      },
      times = {
        exponential <- numbers("standard_exponential", m, rexp, size)
        uniform <- numbers("random", m, runif, size)
        function(shifts) impute_times(analysis, trial, draw, shifts, exponential, uniform)
      },
      "non-responders" = {
        uniform <- numbers("random", m, runif, size)
        function(shifts) as.numeric(uniform < imputed_shifts(analysis, trial, shifts))
      })
  })
}

# The log posterior of other outcomes under the observed ones' priors. `draws` has a matrix for each regression.
posterior_given <- function(analysis, observed, rows, draws) {
  analysis[c("observed", "index")] <- list(observed, rows)
  Reduce(`+`, Map(function(regression, prior, own) {
    apply(own, 1, likelihood_function(regression, analysis)) + log_prior(prior, analysis, as_points(own, analysis))
  }, regressions_of(analysis), observed, draws))
}

# Each draw should be from the posterior of its own completed trial. The slope of that log posterior then has a
# mean of zero, and its product with the draw a mean of minus one. Both are along the draws' principal axes.
posterior_slopes <- function(analysis, trial, sampled) {
  observed <- with_outcomes(analysis, NULL)$observed
  points <- lapply(sampled$draws, as_points, analysis)
  owner <- rep(seq_along(points), sapply(points, ncol))
  points <- do.call(cbind, points)
  centred <- scale(points, scale = FALSE)
  root <- qr.R(qr(centred, tol = 0)) / sqrt(nrow(points) - 1)
  steps <- 1e-4 * rbind(root, -root)
  slopes <- do.call(rbind, lapply(seq_len(nrow(points)), function(m) {
    nudged <- sweep(steps, 2, points[m, ], "+")
    draws <- lapply(unique(owner), function(at) as_draws(nudged[, owner == at, drop = FALSE], analysis))
    rows <- completed_rows(analysis, trial, asplit(sampled$outcomes, 1)[[m]])
    drop(matrix(posterior_given(analysis, observed, rows, draws), ncol = 2) %*% c(1, -1)) / 2e-4
  }))
  list(slopes = slopes, products = rowMeans(slopes * (centred %*% solve(root))))
}

# The whole analysis by Rubin's rules, of a few completed trials.
pooled_fits <- function(analysis, trial, outcomes) {
  fixed <- with_fixed_target(analysis)
  completed <- lapply(outcomes, function(y) with_outcomes(fixed, completed_rows(analysis, trial, y)))
  fits <- lapply(completed, delta_gcomp)
  gather <- function(read) do.call(rbind, lapply(fits, read))
  means <- gather(function(fit) fit$plug_in)
  added <- 0 * fits[[1]]$plug_in_covariance
  if (!is.null(analysis$concentration)) {
    parameters <- lapply(completed, function(own) fitted_models(list(own), NULL)[[1]]$parameters)
    centre <- lapply(Reduce(function(a, b) Map(`+`, a, b), parameters), `/`, length(fits))
    added <- crossprod(target_influence(row_values(list(regressions = regressions_of(analysis), parameters = centre), analysis), analysis))
  }
  slopes <- contrast_slopes(colMeans(means), analysis)
  within <- gather(function(fit) c(fit$covariance + slopes %*% added %*% t(slopes)))
  rubins_rules(list(estimates = gather(function(fit) fit$effects$estimate), means = means,
                    within = array(within, c(length(fits), nrow(slopes), nrow(slopes))),
                    within_means = Reduce(`+`, lapply(fits, `[[`, "plug_in_covariance")) / length(fits) + added),
               complete_data_df(analysis, trial), analysis)
}

job_imputation <- function(request) {
  analysis <- build_analysis(request)
  trial <- build_trial(request, analysis)
  set.seed(analysis$seed)
  found <- list()
  if (trial$kind == "measures") {
    found$gls <- tryCatch(fit_by_gls(measurements(analysis, trial)), error = conditionMessage)
  }
  if (is.null(request$shared) || !length(trial$imputed)) return(found)
  shared <- imputers(analysis, trial, request$shared$count, request$shared$variates, request$shared$draws)
  found$shared <- lapply(request$shifts, function(shifts) lapply(shared, function(impute) impute(shifts)))
  own <- imputers(analysis, trial, min(own_imputations, analysis$M), NULL, request$draws)
  arm <- factor(arm_of(analysis, trial$rows)[trial$imputed])
  found$own <- do.call(rbind, lapply(own, function(impute) c(rowsum(impute(request$shifts[[1]]), arm) / tabulate(arm))))
  if (!is.null(request$draws)) {
    is_modelled <- (trial$strategy == "mar" | trial$start > trial$at | trial$kind == "times")[trial$fitted]
    draws <- lapply(request$draws, head, 12)
    found$log_posterior <- posterior_given(analysis, with_outcomes(analysis, NULL)$observed, analysis$index[is_modelled, , drop = FALSE], draws)
  }
  if (request$method == "rubins_rules") found$pooled <- lapply(found$shared, pooled_fits, analysis = analysis, trial = trial)
  found$sampled <- lapply(request$sampled, posterior_slopes, analysis = analysis, trial = trial)
  found
}

# The delta method's result ----

# A run, as figures.R has them, from Python's fits of the completed trials.
pooled_run <- function(fits, analysis, df) {
  run <- rubins_rules(fits, df, analysis)
  variances <- matrix(apply(fits$within, 1, diag), ncol = ncol(fits$estimates), byrow = TRUE)
  run$effects[monte_carlo_errors] <- pooling_errors(run$effects, fits$estimates, -variances)
  c(run, list(is_pooled = TRUE))
}

jackknife_run <- function(coefficients, analysis) {
  means <- tcrossprod(coefficients, mean_designs(analysis))
  of_means <- jackknife_covariance(means)
  if (!is.null(analysis$concentration)) {
    values <- row_values(list(regressions = regressions_of(analysis), parameters = list(coefficients[1, ])), analysis)
    of_means <- of_means + crossprod(target_influence(values, analysis))
  }
  slopes <- contrast_slopes(means[1, ], analysis)
  covariance <- slopes %*% of_means %*% t(slopes)
  effects <- wald_table(drop(contrast_means(means[1, , drop = FALSE], analysis)), covariance, Inf, analysis)
  list(effects = replace(effects, monte_carlo_errors, 0), covariance = covariance, plug_in = means[1, ], plug_in_covariance = of_means)
}

# `request$shifts` starts with those of the main result, and the rest are a tipping-point analysis's.
job_completed_trials <- function(request) {
  analysis <- build_analysis(request)
  trial <- build_trial(request, analysis)
  extra <- list(checksums = checksums(request), evidence = gather_evidence(analysis, list(), request))
  if (request$method == "rubins_rules") {
    return(c(result_fields(pooled_run(request$fits, analysis, complete_data_df(analysis, trial)), request$published, analysis), extra))
  }
  data <- measurements(analysis, trial)
  coefficients <- jackknife_coefficients(data)
  runs <- lapply(request$shifts, function(shifts) jackknife_run(coefficients(data$at, shifts), analysis))
  everyone <- without_subgroups(analysis)
  visits <- lapply(seq_along(data$kept), function(visit) {
    means <- tcrossprod(coefficients(visit, request$shifts[[1]]), mean_designs(everyone))
    wald_table(means[1, ], jackknife_covariance(means), Inf, analysis)
  })
  main <- coefficients(data$at, request$shifts[[1]])
  c(result_fields(runs[[1]], request$published, analysis), extra,
    list(jackknife = list(shifted = runs[-1], visits = visits, overall = jackknife_run(main, everyone), coefficients = main[1, ])))
}

# Figures ----

# Each arm's adjusted mean at one visit, from Python's imputations of it.
pooled_visit <- function(imputed, visit, data, analysis, shifts) {
  is_missing <- is.na(data$y[, visit])
  y <- matrix(data$y[, visit], nrow(data$y), nrow(imputed))
  y[is_missing, ] <- t(imputed) + shifts[data$arm[is_missing]]
  fit <- lm.fit(data$design, y, tol = 1e-12)
  targets <- mean_designs(without_subgroups(analysis))
  means <- t(targets %*% fit$coefficients)
  within <- mean(colSums(fit$residuals^2)) / fit$df.residual * diag(targets %*% chol2inv(qr.R(fit$qr)) %*% t(targets))
  between <- apply(means, 2, var)
  wald_table(colMeans(means), diag(within + (1 + 1 / nrow(means)) * between, length(within)),
             barnard_rubin(between, within, nrow(means), fit$df.residual), analysis)
}

# A row for each visit and arm.
visit_means <- function(request, analysis) {
  trial <- build_trial(request$outcomes[[1]], analysis)
  data <- measurements(analysis, trial)
  tables <- or_else(request$visits$own, Map(pooled_visit, request$visits$imputed, seq_along(data$kept),
                                            MoreArgs = list(data, analysis, request$visits$shifts)))
  do.call(rbind, lapply(match(seq_len(ncol(trial$y)), data$kept), function(at) {
    table <- if (is.na(at)) list(estimate = NA * seq_along(analysis$arms), variance = NA, conf_low = NA, conf_high = NA) else tables[[at]]
    with(table, data.frame(estimate, std_error = sqrt(variance), conf_low, conf_high))
  }))
}

# A column whose name has this mark is a field within a field of the JSON.
nested <- function(field, values) setNames(as.list(values), paste0(field, "\037", names(values)))

# Where an end of an interval crosses the null value. `table` has the shifts of each row in `shifts`.
shift_tipping_points <- function(table, shifts, null) {
  arm <- which(apply(shifts, 2, function(values) length(unique(values)) > 1))[1]
  lines <- do.call(paste, c(list(""), asplit(shifts[, -arm, drop = FALSE], 2)))
  points <- lapply(split(seq_len(nrow(table)), factor(lines, unique(lines))), function(line) {
    by_value <- split(line, shifts[line, arm])
    Map(function(before, after) Map(function(one, other) lapply(c("conf_low", "conf_high"), function(end) {
      ends <- table[[end]][c(one, other)] - or_else(null, null_of(table$scale[one]))
      between <- shifts[c(one, other), arm]
      if ((ends[1] < 0) == (ends[2] < 0)) return(NULL)
      row <- data.frame(table[one, c("contrast", "scale")], arm = colnames(shifts)[arm], end, value = approx(ends, between, 0)$y, std_error = diff(between))
      row$between <- list(as.list(unname(between)))
      if (ncol(shifts) > 1) row[names(nested("other_shifts", shifts[one, ][-arm]))] <- as.list(shifts[one, -arm])
      row
    }), before, after), head(by_value, -1), by_value[-1])
  })
  flatten <- function(x) if (is.data.frame(x)) list(x) else unlist(lapply(unname(x), flatten), recursive = FALSE)
  or_else(do.call(rbind, as.list(flatten(points))), list())
}
