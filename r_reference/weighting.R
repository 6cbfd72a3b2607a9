# Weighting by the method of moments or by the propensity score, alone or with an outcome model.

# The balanced terms of each patient, less their means in the target.
balance_deviations <- function(analysis) {
  formula <- or_else(analysis$balance, formula_within_arm(analysis))
  design_of <- design_builder(list(formula = formula, data = analysis$index))
  shares <- or_else(analysis$exact_weights, target_shares(analysis))
  goals <- drop(shares %*% design_of(under_arm(analysis, 1))) / sum(shares)
  sweep(design_of(analysis$index), 2, goals)[, -1, drop = FALSE]
}

orthonormal <- function(deviations) {
  parts <- qr(deviations, tol = 1e-6)
  qr.Q(parts)[, seq_len(parts$rank), drop = FALSE] * sqrt(nrow(deviations))
}

# Signorovitch's method of moments: the weights minimize their own sum.
maic_weights <- function(deviations) {
  columns <- orthonormal(deviations)
  weights_at <- function(alpha) exp(drop(columns %*% alpha))
  slope <- function(alpha) drop(weights_at(alpha) %*% columns)
  alpha <- optim(numeric(ncol(columns)), function(alpha) sum(weights_at(alpha)), slope, method = "BFGS")$par
  # optim stops with about four digits right.
  for (polish in 1:30) {
    if (max(abs(slope(alpha))) < 1e-11 * sum(weights_at(alpha))) return(weights_at(alpha))
    alpha <- alpha - qr.solve(crossprod(columns * sqrt(weights_at(alpha))), slope(alpha), tol = 1e-20)
  }
  stop("no weights give the trial the target's means", call. = FALSE)
}

# With `balance_arms`, each arm is weighted alone, to a total of its size.
trial_weights <- function(deviations, analysis, index = analysis$index) {
  if (!analysis$balance_arms || length(analysis$arms) == 1) return(maic_weights(deviations))
  arm <- arm_of(analysis, index)
  unsplit(lapply(split(seq_along(arm), arm), function(rows) length(rows) * proportions(maic_weights(deviations[rows, , drop = FALSE]))), arm)
}

# Each of the next two gives `weights` for some rows of the trial, and `net`, which corrects the influences under fixed
# weights for their fitting. Propensity weights also have `totals`, by arm, before they are normalized.
moment_weighting <- function(deviations, analysis, index) {
  arm <- arm_of(analysis, index)
  in_target <- arm %in% analysis$target_arms
  if (any(in_target)) deviations <- sweep(deviations, 2, colMeans(deviations[in_target, , drop = FALSE]))
  weights <- trial_weights(deviations, analysis, index)
  groups <- if (analysis$balance_arms) split(seq_along(arm), arm) else list(seq_along(arm))
  # The weighted regression on the matched terms is taken away. A target that is a sample brings its own means' part back.
  net <- function(influence, unshrunk = FALSE) {
    from_target <- 0
    for (rows in groups) {
      roots <- sqrt(weights[rows])
      parts <- qr(deviations[rows, , drop = FALSE] * roots, tol = 1e-6)
      scaled <- influence[rows, , drop = FALSE] / pmax(roots, 1e-150)
      slopes <- qr.coef(parts, scaled)
      if (any(in_target)) from_target <- from_target + in_target * deviations %*% replace(slopes, is.na(slopes), 0) * sum(weights[rows]) / sum(in_target)
      influence[rows, ] <- roots * qr.resid(parts, scaled) / (1 - unshrunk * hat(parts) * !in_target[rows])
    }
    influence + from_target
  }
  list(weights = weights, net = net)
}

propensity_weighting <- function(deviations, analysis, index) {
  arm <- arm_of(analysis, index)
  own <- cbind(seq_along(arm), arm)
  design <- cbind(1, orthonormal(scale(deviations, scale = FALSE)))
  scores <- function(at) proportions(exp(design %*% cbind(0, matrix(at, ncol(design)))), 1)
  log_likelihoods <- function(at) log(scores(at)[own])
  fit <- if (length(analysis$arms) == 2) {
    two <- suppressWarnings(glm(arm == 2 ~ 0 + design, binomial, control = list(epsilon = 1e-14, maxit = 100)))
    list(parameters = coef(two), covariance = function() vcov(two))
  } else {
    maximize_by_optim(function(at) sum(log_likelihoods(at)), numeric(ncol(design) * (length(analysis$arms) - 1)), nrow(design))
  }
  log_weights <- function(at) log(rowSums(scores(at)[, analysis$target_arms, drop = FALSE])) - log_likelihoods(at)
  if (min(scores(fit$parameters)[arm %in% analysis$target_arms, ]) < 1e-8) stop("a propensity score is zero in the target", call. = FALSE)
  weights <- exp(log_weights(fit$parameters))
  list(weights = weights / ave(weights, arm), totals = as.vector(rowsum(weights, arm)) / sum(arm %in% analysis$target_arms), net = function(influence, unshrunk = FALSE) {
    influence + slopes_of(log_likelihoods, fit$parameters) %*% fit$covariance() %*% crossprod(slopes_of(log_weights, fit$parameters), influence)
  })
}

weighting_of <- function(analysis, deviations = balance_deviations(analysis), index = analysis$index) {
  (if (analysis$propensity) propensity_weighting else moment_weighting)(deviations, analysis, index)
}

# Each arm's weighted mean, rate or Kaplan-Meier curve, with the patients' influences (HC3 if `unshrunk`).
observed_means <- function(analysis, index, weights, unshrunk = TRUE) {
  arms <- lapply(seq_along(analysis$arms), function(arm) observed_arm(analysis, index, weights * (arm_of(analysis, index) == arm), unshrunk))
  list(means = unlist(lapply(arms, `[[`, "curve")), influence = do.call(cbind, lapply(arms, `[[`, "on_curve")), arms = arms)
}

observed_arm.mean_outcome <- function(analysis, index, weights, unshrunk) {
  exposure <- exp(offset_in(analysis$formula, index))
  fit <- lm(index$.outcome / exposure ~ 1, weights = weights * exposure)
  leverage <- weights * exposure / sum(weights * exposure)
  list(curve = unname(coef(fit)), on_curve = leverage * residuals(fit) / (1 - leverage * (unshrunk && is.null(analysis$cluster))))
}

influence_covariance <- function(influence, analysis) {
  if (is.null(analysis$cluster)) return(crossprod(influence))
  crossprod(rowsum(influence, analysis$cluster)) * length(unique(analysis$cluster)) / cluster_df(analysis)
}

# Both estimators give `means` and `estimate`, and if `whole`, the influences on each.
from_means <- function(means, influence, analysis) {
  list(means = means, estimate = drop(contrast_means(rbind(means), analysis)), on_means = influence,
       on_estimate = if (!is.null(influence)) influence %*% t(contrast_slopes(means, analysis)))
}

fixed_weights_estimate.default <- function(analysis, index, weights, whole) {
  observed <- observed_means(analysis, index, weights)
  from_means(observed$means, if (whole) observed$influence, analysis)
}

maic_estimate <- function(analysis, index, weighting, whole) {
  found <- fixed_weights_estimate(analysis, index, weighting$weights, whole)
  if (analysis$variance != "fitted-weights") return(found)
  parts <- c("on_means", "on_estimate")
  replace(found, parts, lapply(found[parts], function(influence) weighting$net(as.matrix(influence), is.null(analysis$cluster))))
}

doubly_robust_estimate <- function(analysis, index, weighting, whole) {
  weights <- weighting$weights
  is_target <- arm_of(analysis, index) %in% analysis$target_arms
  if (any(is_target)) analysis[c("target", "groups")] <- list(index[is_target, , drop = FALSE], rep(1, sum(is_target)))
  regressions <- regressions_of(analysis)
  fits <- Map(function(regression, part) {
    fit_regression(regression, analysis, tight, part$data)
  }, regressions, if (analysis$separate) regressions_of(analysis, index) else list(list(data = index)))
  # The trial's own patients as a target, with each arm as a subgroup that matters only under that arm.
  in_arms <- analysis
  in_arms[c("target", "weights", "groups")] <- list(index, weights, arm_of(analysis, index))
  observed <- observed_means(analysis, index, weights, unshrunk = FALSE)
  arms <- length(analysis$arms)
  own <- rep(as.vector(diag(arms) == 1), each = length(observed$means) / arms)
  residuals <- observed$means - plug_in_means(fits, regressions, in_arms)[own]
  arm_of_cell <- rep(seq_len(arms), each = length(residuals) / arms)
  totals <- or_else(weighting$totals, rep(1, arms))[arm_of_cell]
  means <- plug_in_means(fits, regressions, analysis) + totals * residuals
  if (!whole) return(from_means(means, NULL, analysis))

  in_target <- linearize(fits, regressions, analysis)
  in_trial <- linearize(fits, regressions, in_arms)
  shares <- weights / ave(weights, in_arms$groups, FUN = sum)
  influence <- weighting$net(observed$influence - in_trial$influence[, own, drop = FALSE])
  if (analysis$propensity) {
    on_log_totals <- weighting$net(shares * outer(in_arms$groups, arm_of_cell, "==")) - is_target / sum(is_target)
    influence <- t(totals * t(influence) + totals * residuals * t(on_log_totals))
  }
  if (is.null(analysis$cluster)) influence <- influence / (1 - shares)
  if (any(is_target)) influence[is_target, ] <- influence[is_target, ] + in_target$influence
  for (at in seq_along(fits)) {
    rows <- match(rownames(regressions[[at]]$data), rownames(index))
    through_fit <- fit_influence(fits[[at]], regressions[[at]], analysis) %*% t(in_target$gradients[[at]] - totals * in_trial$gradients[[at]][own, , drop = FALSE])
    influence[rows, ] <- influence[rows, ] + through_fit
  }
  from_means(means, influence, analysis)
}

weighted_analysis <- function(analysis, estimator) {
  deviations <- balance_deviations(analysis)
  weighting <- weighting_of(analysis, deviations)
  full <- estimator(analysis, analysis$index, weighting, TRUE)
  result <- list(weights = weighting$weights, plug_in = full$means, plug_in_effects = full$estimate, known_covariance = full$known_covariance)
  if (analysis$variance != "bootstrap") {
    covariance <- influence_covariance(full$on_estimate, analysis)
    return(c(result, list(effects = wald_table(full$estimate, covariance, cluster_df(analysis), analysis), covariance = covariance,
                          plug_in_covariance = influence_covariance(full$on_means, analysis))))
  }
  set.seed(analysis$seed)
  cells <- seq_along(full$means)
  resamples <- resample_trial(analysis, length(cells) + length(full$estimate), function(rows) {
    index <- analysis$index[rows, ]
    found <- estimator(analysis, index, weighting_of(analysis, deviations[rows, , drop = FALSE], index), FALSE)
    c(found$means, found$estimate)
  })
  succeeded <- rowSums(!is.finite(resamples$t)) == 0
  draws <- resamples$t[succeeded, -cells, drop = FALSE]
  c(result, list(effects = with_cluster_df(summarize_draws(draws, analysis$conf_level, type = 6), analysis), draws = draws,
                 covariance = cov(draws), means = resamples$t[succeeded, cells, drop = FALSE], succeeded = succeeded))
}

maic <- function(analysis) weighted_analysis(analysis, maic_estimate)

doubly_robust <- function(analysis) weighted_analysis(analysis, doubly_robust_estimate)
