# R's side of the checks for a time to an event.

scaled_priors.survival_outcome <- function(regression, analysis) survival_priors(regression, analysis)

likelihood_function.survival_outcome <- function(regression, analysis) {
  design <- design_builder(regression)(regression$data)
  function(draw) sum(survival_likelihood(draw, design, regression$data, regression$baseline))
}

reading_evidence <- function(analysis) {
  list(times = analysis$grid$times,
       baselines = unlist(lapply(regressions_of(analysis), function(r) {
         lapply(r$arms, function(arm) baseline_in(r$baseline, arm)[c("knots", "unit")])
       }), use.names = FALSE))
}

# The first subgroup's first contrast under one set of parameters, by adaptive quadrature of the true
# densities. It checks the grid, which both engines otherwise share.
integrated_effects <- function(regressions, parameters, analysis) UseMethod("integrated_effects", analysis)

integrated_effects.survival_outcome <- function(regressions, parameters, analysis) {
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
shared_times <- function(model, analysis) UseMethod("shared_times", analysis)

shared_times.survival_outcome <- function(model, analysis) {
  rows <- head(which(analysis$groups == 1), shared_outcome_rows)
  draws <- seq_len(min(shared_syntheses, analysis$M))
  uniform <- matrix(runif(length(draws) * length(rows)), length(draws))
  reference <- target_designs(model, analysis)[1]
  list(uniform = uniform, outcomes = do.call(rbind, lapply(draws, function(m) {
    for_each_arm(reference, draw_of(model, m), function(eta, aux, baseline) event_times(-log(uniform[m, ]), eta[rows], aux, baseline))[[1]]
  })))
}

endpoint_evidence.survival_outcome <- function(analysis, result, request) {
  evidence <- c(list(reading = reading_evidence(analysis)), NextMethod())
  if (!is.null(result$weights)) return(evidence)
  model <- or_else(result$model, regressions_of(analysis))
  parameters <- if (is.null(result$model)) lapply(model, function(regression) coef(fit_regression(regression, analysis, tight))) else draw_of(model, 1)
  evidence$integrated <- integrated_effects(model, parameters, with_fixed_target(analysis))
  if (!is.null(evidence$mim)) evidence$mim$shared <- shared_times(model, analysis)
  evidence
}
