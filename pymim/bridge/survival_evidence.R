# R's side of the checks for a time to an event.

scaled_priors.survival_outcome <- function(regression, analysis) survival_priors(regression, analysis)

likelihood_function.survival_outcome <- function(regression, analysis) {
  design <- design_builder(regression)(regression$data)
  function(draw) sum(survival_likelihood(draw, design, regression$data, regression$baseline))
}

slope_function.survival_outcome <- function(regression, analysis, root) {
  function(point) {
    drop(matrix(log_posterior(regression, analysis, t(cbind(point + 1e-4 * root, point - 1e-4 * root))), ncol = 2) %*% c(1, -1)) / 2e-4
  }
}

reading_evidence <- function(analysis) {
  list(times = analysis$grid$times,
       baselines = unlist(lapply(regressions_of(analysis), function(r) {
         lapply(r$arms, function(arm) baseline_in(r$baseline, arm)[c("knots", "unit")])
       }), use.names = FALSE))
}

# The first subgroup's first contrast under one set of parameters, by adaptive quadrature of the true
# densities. It checks the grid, which both engines otherwise share.
integrated_effects <- function(regressions, parameters, analysis) {
  if (!is.null(analysis$known)) return(NULL)  # a published curve has no density
  rows <- which(analysis$groups == 1)
  shares <- target_shares(analysis)[rows]
  marginal <- function(f) for_each_arm(target_designs(regressions, analysis)[1:2], parameters, function(eta, aux, baseline) {
    function(times) drop(shares %*% exp(outer(eta[rows], times, function(eta, time) f(time, eta, aux, baseline))))
  })
  alive <- marginal(log_survival)
  events <- marginal(log_density)
  edges <- analysis$grid$edges
  total <- function(f) sum(mapply(function(from, to) integrate(f, from, to, rel.tol = 1e-7, stop.on.error = FALSE)$value, head(edges, -1), edges[-1]))
  score <- function(beta) total(function(t) {
    share <- plogis(beta + log(pmax(alive[[2]](t), 1e-300) / pmax(alive[[1]](t), 1e-300)))
    (1 - share) * events[[2]](t) - share * events[[1]](t)
  })
  vapply(analysis$scale, function(scale) switch(scale,
    "log-hr" = uniroot(score, c(-1, 1), extendInt = "downX", tol = 1e-8)$root,
    "rmst" = total(function(t) alive[[2]](t) - alive[[1]](t)),
    "survival" = alive[[2]](analysis$horizon) - alive[[1]](analysis$horizon)), 0, USE.NAMES = FALSE)
}

# Each arm's first times, from random numbers that Python can use too.
shared_times <- function(model, analysis) {
  rows <- head(which(analysis$groups == 1), shared_outcome_rows)
  draws <- seq_len(min(shared_syntheses, analysis$M))
  uniform <- matrix(runif(length(draws) * length(rows)), length(draws))
  reference <- target_designs(model, analysis)[1]
  list(uniform = uniform, outcomes = do.call(rbind, lapply(draws, function(m) {
    for_each_arm(reference, draw_of(model, m), function(eta, aux, baseline) event_times(-log(uniform[m, ]), eta[rows], aux, baseline))[[1]]
  })))
}

# At Stan's draws, or at Python's if `request` has them. Stan's own figure is for auxiliary variables
# unless every prior is normal.
survival_log_posterior <- function(regression, analysis, request) {
  if (is.null(regression$fit)) return(log_posterior(regression, analysis, regression$given[request$checked, , drop = FALSE]))
  is_normal <- all(sapply(survival_priors(regression, analysis), `[[`, "distribution") == "normal")
  if (is_normal) as.matrix(regression$fit$stanfit)[, "log-posterior"] else log_posterior(regression, analysis, posterior_draws(regression))
}

endpoint_evidence.survival_outcome <- function(analysis, result, request) {
  evidence <- list(reading = reading_evidence(analysis))
  model <- result$model
  fixed <- with_fixed_target(analysis)
  if (!is.null(result$weights)) return(evidence)
  if (is.null(model)) {
    regressions <- regressions_of(analysis)
    parameters <- lapply(regressions, function(regression) coef(fit_survival(regression)))
    return(c(evidence, list(integrated = integrated_effects(regressions, parameters, fixed))))
  }
  evidence$integrated <- integrated_effects(model, draw_of(model, 1), fixed)
  evidence$priors <- lapply(model, scaled_prior_table, analysis)
  evidence$log_posterior <- Reduce(`+`, lapply(model, survival_log_posterior, analysis, request))
  evidence$walks <- lapply(model, function(regression) {
    walk_evidence(regression, analysis, or_else(regression$sampled, posterior_draws(regression)))
  })
  evidence$expected <- if (is.null(analysis$concentration)) result$means else marginal_means(model, fixed)
  evidence$effect_draws <- contrast_means(evidence$expected, analysis)
  if (request$method != "mim") return(evidence)
  analyse <- function(syntheses, M, control) analyze(syntheses, analysis, M)
  c(evidence, list(mim = c(list(shared = shared_times(model, analysis)), analysis_evidence(analysis, result, analyse))))
}

run_on_given_draws.survival_outcome <- function(analysis, analyses, request) {
  model <- Map(function(regression, given, sampled) {
    c(with_survival_draws(regression, given, analysis), list(given = given, sampled = sampled))
  }, regressions_of(analysis), request$draws[[1]], request$chains)
  result <- run_method(analysis, request$method, model)
  if (request$method == "mim") result$means <- marginal_means(model, analysis)
  c(result_fields(result, request$outcomes[[1]]$published, analysis),
    list(evidence = gather_evidence(analysis, result, request)))
}
