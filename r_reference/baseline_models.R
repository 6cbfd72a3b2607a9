# What the models with a baseline share, whether that is a hazard or a set of cut points. A regression's parameters
# are its coefficients, then those of its baseline.

# Maximum likelihood ----

# Central differences of a function of `at`, with a column for each of its elements.
slopes_of <- function(f, at, step = 1e-5) {
  do.call(cbind, lapply(seq_along(at), function(k) {
    (f(replace(at, k, at[k] + step)) - f(replace(at, k, at[k] - step))) / (2 * step)
  }))
}

maximize_by_optim <- function(total, start, rows) {
  gradient <- function(parameters) drop(slopes_of(total, parameters))
  best <- optim(start, total, method = "BFGS", control = list(fnscale = -rows, maxit = 500, ndeps = rep(1e-6, length(start))))$par
  covariance <- function() solve(-optimHess(best, total, gradient, control = list(ndeps = rep(1e-4, length(best)))))
  # optim stops with about four digits right.
  inverse <- covariance()
  for (polish in 1:4) best <- best + drop(inverse %*% gradient(best))
  list(parameters = best, covariance = covariance)
}

# `fit(design)` gives `parameters`, and a function for their covariance. It is given standardized columns, where
# one step of differences suits every parameter, and `to_units` gives the parameters as users know them.
# `regression` has the levels and the baseline of the whole trial.
fit_standardized <- function(regression, data, likelihood, fit) {
  design <- design_builder(regression)(data)
  if (qr(design)$rank < ncol(design)) stop("a level has no rows", call. = FALSE)
  root <- unname(qr.R(qr(design)))
  to_units <- diag(ncol(design) + length(regression$baseline$names))
  to_units[seq_len(ncol(design)), seq_len(ncol(design))] <- solve(root / root[1, 1])
  design <- design %*% solve(root / root[1, 1])
  found <- fit(design)
  scores <- function() slopes_of(function(at) likelihood(at, design, data, regression$baseline), found$parameters)
  list(coefficients = drop(to_units %*% found$parameters), to_units = to_units,
       covariance = function() to_units %*% found$covariance() %*% t(to_units),
       influence = function() scores() %*% found$covariance() %*% t(to_units))
}

model_covariance.baseline_outcome <- function(fit, analysis) fit$covariance()

# Each row's, enlarged for what the fit takes from the rows or the clusters.
fit_influence.baseline_outcome <- function(fit, regression, analysis) {
  influence <- fit$influence()
  cluster <- regression$data$.cluster
  units <- if (is.null(cluster)) nrow(influence) else length(unique(cluster))
  lost <- if (is.null(cluster)) ncol(influence) else length(regression$arms)
  influence * sqrt(units / max(units - lost, 1))
}

# The positions of the regressions that are fitted to the same patients, as competing causes are.
same_patients <- function(regressions) unname(split(seq_along(regressions), vapply(regressions, function(r) r$arms[[1]], 0)))

fits_sandwich.baseline_outcome <- function(fits, regressions, analysis) {
  influence <- do.call(cbind, Map(fit_influence, fits, regressions, list(analysis)))
  crossprod(rowsum(influence, or_else(regressions[[1]]$data$.cluster, seq_len(nrow(influence)))))
}

# Adds the draws that the later stages take. For a robust variance they are stretched as in `stretch_draws`, with
# the baselines too.
with_used_draws <- function(model, analysis) {
  for (own in same_patients(model)) {
    draws <- do.call(cbind, lapply(model[own], `[[`, "given"))
    if (analysis$variance == "robust") {
      fits <- lapply(model[own], fit_regression, analysis, tight)
      root <- t(chol(as.matrix(Matrix::bdiag(lapply(fits, model_covariance, analysis)))))
      parts <- eigen(forwardsolve(root, t(forwardsolve(root, fits_sandwich(fits, model[own], analysis)))), symmetric = TRUE)
      symmetric <- parts$vectors %*% (sqrt(pmax(parts$values, 0)) * t(parts$vectors))
      draws[] <- t(colMeans(draws) + root %*% symmetric %*% forwardsolve(root, t(draws) - colMeans(draws)))
    }
    owner <- rep(own, vapply(model[own], function(regression) ncol(regression$given), 0))
    for (at in own) model[[at]]$used <- draws[, owner == at, drop = FALSE]
  }
  model
}

# The arms' values in the target, ordered by subgroup, then arm, then value ----

draw_of <- function(model, m) lapply(model, function(regression) regression$used[m, ])

marginal_means.baseline_outcome <- function(model, analysis) {
  values <- value_function(model, analysis)
  t(sapply(seq_len(analysis$M), function(m) average_over_target(values(draw_of(model, m)), analysis)))
}

plug_in_means.baseline_outcome <- function(fits, regressions, analysis) {
  average_over_target(value_function(regressions, analysis)(lapply(fits, coef)), analysis)
}

# Gradients are by differences.
linearize.baseline_outcome <- function(fits, regressions, analysis) {
  values <- value_function(regressions, analysis)
  parameters <- lapply(fits, coef)
  marginal <- function(parameters) average_over_target(values(parameters), modifyList(analysis, list(concentration = NULL)))
  gradients <- lapply(seq_along(fits), function(at) {
    moved <- function(by) marginal(replace(parameters, at, list(parameters[[at]] + drop(fits[[at]]$to_units %*% by))))
    slopes_of(moved, 0 * parameters[[at]]) %*% solve(fits[[at]]$to_units)
  })
  list(means = marginal(parameters), gradients = gradients, influence = target_influence(do.call(cbind, values(parameters)), analysis))
}

# `effects(control, treated, analysis)` gives one arm's. They are ordered by subgroup, then arm, then measure.
contrast_cells <- function(means, analysis, effects) {
  shape <- c(length(analysis$arms), max(analysis$groups))
  do.call(rbind, lapply(seq_len(nrow(means)), function(draw) {
    cells <- array(means[draw, ], c(ncol(means) / prod(shape), shape))
    unlist(lapply(seq_len(shape[2]), function(group) lapply(2:shape[1], function(arm) effects(cells[, 1, group], cells[, arm, group], analysis))))
  }))
}

# Stages two and three ----

# `outcomes(m, pick)` gives each arm's in one subgroup of synthesis m, and calls `pick()` for an arm's rows.
syntheses_by_row <- function(analysis, outcomes) {
  members <- subgroup_rows(analysis)
  function(m) {
    weights <- target_weights(analysis)
    lapply(members, function(rows) stack_arms(outcomes(m, function() {
      if (analysis$synthesis == "fixed") rows else rows[sample.int(length(rows), analysis$size, replace = TRUE, prob = weights[rows])]
    })))
  }
}

# The effects on the synthetic arms' sample means, by the delta method. `weights` give an arm's summaries.
compare_samples <- function(dataset, analysis, weights = arm_summaries(analysis, "")$weights) {
  analysis$groups <- 1
  values <- lapply(split(dataset$y, dataset$arm), patient_values, analysis)
  means <- unlist(lapply(values, colMeans), use.names = FALSE)
  slopes <- contrast_slopes(means, analysis)
  spread <- as.matrix(Matrix::bdiag(lapply(values, cov))) / nrow(values[[1]])
  list(estimate = drop(contrast_means(rbind(means), analysis)), covariance = slopes %*% spread %*% t(slopes),
       means = as.vector(crossprod(weights, matrix(means, nrow(weights)))))
}
