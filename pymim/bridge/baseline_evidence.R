# R's side of the checks for any model with a baseline.

slope_function.baseline_outcome <- function(regression, analysis, root) {
  function(point) {
    drop(matrix(log_posterior(regression, analysis, t(cbind(point + 1e-4 * root, point - 1e-4 * root))), ncol = 2) %*% c(1, -1)) / 2e-4
  }
}

# At Stan's draws, or at Python's if Stan made none. Stan's own figure is for auxiliary variables unless every
# prior is normal.
baseline_log_posterior <- function(regression, analysis, request) {
  if (is.null(regression$fit)) return(log_posterior(regression, analysis, regression$given[request$checked, , drop = FALSE]))
  is_normal <- all(sapply(scaled_priors(regression, analysis), `[[`, "distribution") == "normal")
  if (is_normal) as.matrix(regression$fit$stanfit)[, "log-posterior"] else log_posterior(regression, analysis, posterior_draws(regression))
}

endpoint_evidence.baseline_outcome <- function(analysis, result, request) {
  model <- result$model
  if (is.null(model)) return(list())
  evidence <- list(priors = lapply(model, scaled_prior_table, analysis))
  evidence$log_posterior <- Reduce(`+`, lapply(model, baseline_log_posterior, analysis, request))
  evidence$walks <- lapply(model, function(regression) {
    walk_evidence(regression, analysis, or_else(regression$sampled, posterior_draws(regression)))
  })
  evidence$expected <- if (is.null(analysis$concentration)) result$means else marginal_means(model, with_fixed_target(analysis))
  evidence$effect_draws <- contrast_means(evidence$expected, analysis)
  if (request$method != "mim") return(evidence)
  c(evidence, list(mim = analysis_evidence(analysis, result, function(syntheses, M, control) analyze(syntheses, analysis, M))))
}

run_on_given_draws.baseline_outcome <- function(analysis, analyses, request) {
  model <- Map(function(regression, given, sampled) c(regression, list(given = given, sampled = sampled)),
               regressions_of(analysis), request$draws[[1]], request$chains)
  model <- with_used_draws(model, analysis)
  result <- run_method(analysis, request$method, model)
  if (request$method == "mim") result$means <- marginal_means(model, analysis)
  c(result_fields(result, request$outcomes[[1]]$published, analysis),
    list(evidence = gather_evidence(analysis, result, request)))
}
