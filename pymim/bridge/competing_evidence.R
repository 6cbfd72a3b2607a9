# R's side of the checks for competing risks, and their figures.

# The first subgroup's first contrast under one set of parameters, by adaptive quadrature of the true densities.
integrated_effects.competing_outcome <- function(regressions, parameters, analysis) {
  rows <- which(analysis$groups == 1)
  shares <- target_shares(analysis)[rows]
  edges <- analysis$grid$edges
  values <- lapply(with_causes(regressions, analysis)(parameters, list)[1:2], function(causes) {
    logs <- function(f, own, times) outer(own[[1]][rows], times, function(eta, time) f(time, eta, own[[2]], own[[3]]))
    density <- function(times) drop(shares %*% exp(Reduce(`+`, lapply(causes[-1], logs, f = log_survival, times = times), logs(log_density, causes[[1]], times))))
    total <- function(f) sum(mapply(function(from, to) integrate(f, from, to, rel.tol = 1e-7, stop.on.error = FALSE)$value, head(edges, -1), edges[-1]))
    c(total(density), if ("time-lost" %in% analysis$scale) total(function(times) (analysis$horizon - times) * density(times)) else NA)
  })
  incidence_effects(values[[1]], values[[2]], analysis)
}

# The reference arm's first outcomes, from a set of random numbers for each cause that Python can use too.
shared_times.competing_outcome <- function(model, analysis) {
  rows <- head(which(analysis$groups == 1), shared_outcome_rows)
  draws <- seq_len(min(shared_syntheses, analysis$M))
  uniform <- lapply(analysis$causes, function(cause) matrix(runif(length(draws) * length(rows)), length(draws)))
  in_arms <- with_causes(model, analysis)
  list(uniform = uniform, outcomes = do.call(rbind, lapply(draws, function(m) {
    latent <- Map(function(own, numbers) event_times(-log(numbers[m, ]), own[[1]][rows], own[[2]], own[[3]]), in_arms(draw_of(model, m), list)[[1]], uniform)
    time_of_interest(latent, analysis$horizon)
  })))
}

incidence_table <- function(run, analysis, names) {
  bands <- value_bands(run, analysis, function(risks, errors, multiple) 1 - log_log_band(1 - risks, errors, multiple)[, 2:1])
  labels <- cell_labels(analysis, names)
  width <- nrow(bands) / nrow(labels)
  data.frame(labels[rep(seq_len(nrow(labels)), each = width - 2), ], cause = rep(analysis$causes, each = length(analysis$grid$times)),
             time = analysis$grid$times, bands[rep(seq_len(width) > 2, nrow(labels)), ])
}

cause_count_table <- function(analysis) {
  counts <- table(factor(analysis$index$.status, seq_along(analysis$causes)), analysis$index$.arm)
  data.frame(arm = rep(as.character(analysis$arms), each = nrow(counts)), cause = analysis$causes, events = as.vector(counts))
}
