# Matching-adjusted weighting, and the doubly robust estimator.

# The balanced terms of each patient, less their means in the target.
balance_gaps <- function(analysis) {
  formula <- or_else(analysis$balance, formula_within_arm(analysis))
  design_of <- design_builder(list(formula = formula, data = analysis$index))
  shares <- or_else(analysis$exact_weights, target_shares(analysis))
  goals <- drop(shares %*% design_of(under_arm(analysis, 1))) / sum(shares)
  sweep(design_of(analysis$index), 2, goals)[, -1, drop = FALSE]
}

orthonormal <- function(gaps) {
  parts <- qr(gaps, tol = 1e-6)
  qr.Q(parts)[, seq_len(parts$rank), drop = FALSE] * sqrt(nrow(gaps))
}

# Signorovitch's method of moments: the weights minimize their own sum.
maic_weights <- function(gaps) {
  columns <- orthonormal(gaps)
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
trial_weights <- function(gaps, analysis, index = analysis$index) {
  if (!analysis$balance_arms || length(analysis$arms) == 1) return(maic_weights(gaps))
  arm <- arm_of(analysis, index)
  unsplit(lapply(split(seq_along(arm), arm), function(rows) length(rows) * proportions(maic_weights(gaps[rows, , drop = FALSE]))), arm)
}

# The columns whose weighted means the weights make zero.
matched_columns <- function(gaps, analysis) {
  if (!analysis$balance_arms) return(gaps)
  do.call(cbind, lapply(seq_along(analysis$arms), function(arm) gaps * (arm_of(analysis) == arm)))
}

# Influences under fixed weights, less their weighted regression on the matched terms.
net_of_weights <- function(influence, gaps, weights, unshrunk = FALSE) {
  terms <- orthonormal(gaps)
  net <- influence - weights * terms %*% solve(crossprod(terms * sqrt(weights)), crossprod(terms, influence))
  net / (1 - unshrunk * hat(terms * sqrt(weights), intercept = FALSE))
}

# survfit's curve at `times`, and its area up to the last of them. With each is every patient's influence,
# whose squares sum to Greenwood's variance.
kaplan_meier <- function(time, event, weights, times) {
  fit <- survival::survfit(survival::Surv(time, event) ~ 1, weights = weights, subset = weights > 0, timefix = FALSE)
  horizon <- max(times)
  curve <- c(1, fit$surv)[findInterval(times, fit$time) + 1]
  areas <- c(1, fit$surv) * diff(pmin(c(0, fit$time, horizon), horizon))
  stakes <- cbind(t(t(outer(fit$time, times, "<=")) * curve), rev(cumsum(rev(areas)))[-1])
  each <- stakes / ifelse(fit$surv > 1e-12, fit$n.risk - fit$n.event, Inf)
  seen <- findInterval(time, fit$time) + 1
  expected <- rbind(0, apply(each * fit$n.event / fit$n.risk, 2, cumsum))
  influence <- weights * (expected[seen, ] - event * rbind(0, each)[seen, ])
  list(curve = curve, area = sum(areas), on_curve = influence[, seq_along(times)], on_area = influence[, ncol(influence)])
}

# A published arm's mean or curve, with its covariance.
known_arm <- function(published, analysis) {
  if (is.null(published$time)) return(list(mean = published$mean, covariance = matrix(published$covariance, length(published$mean))))
  fit <- kaplan_meier(published$time, published$event, rep(1, length(published$time)), analysis$grid$times)
  c(published, list(mean = fit$curve, covariance = crossprod(fit$on_curve), fit = fit))
}

arm_of <- function(analysis, index = analysis$index) match(index[[analysis$treatment]], analysis$arms)

# Each arm's weighted mean, rate or Kaplan-Meier curve, with the patients' influences (HC3 if `unshrunk`).
observed_means <- function(analysis, index, weights, unshrunk = TRUE) {
  arms <- lapply(seq_along(analysis$arms), function(arm) {
    own <- weights * (arm_of(analysis, index) == arm)
    if (is_survival(analysis)) return(kaplan_meier(index$.time, index$.outcome, own, analysis$grid$times))
    exposure <- exp(offset_in(analysis$formula, index))
    fit <- lm(index$.outcome / exposure ~ 1, weights = own * exposure)
    leverage <- own * exposure / sum(own * exposure)
    list(curve = unname(coef(fit)), on_curve = leverage * residuals(fit) / (1 - leverage * (unshrunk && is.null(analysis$cluster))))
  })
  list(means = unlist(lapply(arms, `[[`, "curve")), influence = do.call(cbind, lapply(arms, `[[`, "on_curve")), arms = arms)
}

influence_covariance <- function(influence, analysis) {
  if (is.null(analysis$cluster)) return(crossprod(influence))
  crossprod(rowsum(influence, analysis$cluster)) * length(unique(analysis$cluster)) / cluster_df(analysis)
}

# One effect on a time to an event, from the patients themselves: its estimate, and the influences of the
# trial's patients and of any published ones.
observed_time_effect <- function(scale, arm, arms, analysis, index, weights) {
  known <- analysis$known
  if (scale != "log-hr") {
    part <- function(fit) if (scale == "rmst") list(fit$area, fit$on_area) else list(tail(fit$curve, 1), fit$on_curve[, ncol(fit$on_curve)])
    own <- part(arms[[arm]])
    other <- part(or_else(known$fit, arms[[1]]))
    return(list(estimate = own[[1]] - other[[1]], ours = own[[2]] - if (is.null(known)) other[[2]] else 0, theirs = -other[[2]]))
  }
  used <- arm_of(analysis, index) %in% c(arm, if (is.null(known)) 1)
  rows <- data.frame(time = c(index$.time[used], known$time), event = c(index$.outcome[used], known$event),
                     active = c(arm_of(analysis, index)[used] == arm, logical(length(known$time))),
                     weight = c(weights[used], rep(1, length(known$time))))
  fit <- survival::coxph(survival::Surv(pmin(time, analysis$horizon), event & time <= analysis$horizon) ~ active, rows, weights = weight,
                         ties = analysis$ties, timefix = FALSE, robust = FALSE, x = TRUE)
  influence <- residuals(fit, "dfbeta", weighted = TRUE)
  list(estimate = coef(fit), ours = replace(0 * weights, used, influence[seq_len(sum(used))]), theirs = influence[-seq_len(sum(used))])
}

# Both estimators give `means` and `estimate`, and if `whole`, the influences on each.
from_means <- function(means, influence, analysis) {
  list(means = means, estimate = drop(contrast_means(rbind(means), analysis)), on_means = influence,
       on_estimate = if (!is.null(influence)) influence %*% t(contrast_slopes(means, analysis)))
}

fixed_weights_estimate <- function(analysis, index, weights, whole) {
  observed <- observed_means(analysis, index, weights)
  if (!is_survival(analysis) || (!is.null(analysis$known) && is.null(analysis$known$time))) {
    return(from_means(observed$means, if (whole) observed$influence, analysis))
  }
  effects <- unlist(lapply(active_arms(analysis), function(arm) {
    lapply(analysis$scale, observed_time_effect, arm, observed$arms, analysis, index, weights)
  }), recursive = FALSE)
  list(means = observed$means, estimate = unname(sapply(effects, `[[`, "estimate")), on_means = observed$influence,
       on_estimate = sapply(effects, `[[`, "ours"),
       known_covariance = if (!is.null(analysis$known)) crossprod(sapply(effects, `[[`, "theirs")))
}

maic_estimate <- function(analysis, index, gaps, weights, whole) {
  found <- fixed_weights_estimate(analysis, index, weights, whole)
  if (analysis$variance != "fitted-weights") return(found)
  parts <- c("on_means", "on_estimate")
  replace(found, parts, lapply(found[parts], net_of_weights, gaps, weights, is.null(analysis$cluster)))
}

doubly_robust_estimate <- function(analysis, index, gaps, weights, whole) {
  regressions <- regressions_of(analysis)
  fits <- Map(function(regression, part) {
    if (is_survival(analysis)) fit_survival(regression, part$data) else fit_maximum_likelihood(part$formula, part$data, analysis, tight)
  }, regressions, if (analysis$separate) regressions_of(analysis, index) else list(list(formula = analysis$formula, data = index)))
  # The trial's own patients as a target, with each arm as a subgroup that matters only under that arm.
  in_arms <- analysis
  in_arms[c("target", "weights", "groups")] <- list(index, weights, arm_of(analysis, index))
  observed <- observed_means(analysis, index, weights, unshrunk = FALSE)
  arms <- length(analysis$arms)
  own <- rep(as.vector(diag(arms) == 1), each = length(observed$means) / arms)
  means <- plug_in_means(fits, regressions, analysis) + observed$means - plug_in_means(fits, regressions, in_arms)[own]
  if (!whole) return(from_means(means, NULL, analysis))

  in_target <- linearize(fits, regressions, analysis)
  in_trial <- linearize(fits, regressions, in_arms)
  influence <- net_of_weights(observed$influence - in_trial$influence[, own, drop = FALSE], gaps, weights)
  if (is.null(analysis$cluster)) influence <- influence / (1 - weights / ave(weights, in_arms$groups, FUN = sum))
  for (at in seq_along(fits)) {
    rows <- match(rownames(regressions[[at]]$data), rownames(index))
    through_fit <- fit_influence(fits[[at]], regressions[[at]], analysis) %*% t(in_target$gradients[[at]] - in_trial$gradients[[at]][own, , drop = FALSE])
    influence[rows, ] <- influence[rows, ] + through_fit
  }
  from_means(means, influence, analysis)
}

weighted_analysis <- function(analysis, estimator) {
  gaps <- balance_gaps(analysis)
  weights <- trial_weights(gaps, analysis)
  full <- estimator(analysis, analysis$index, matched_columns(gaps, analysis), weights, TRUE)
  result <- list(weights = weights, plug_in = full$means, plug_in_effects = full$estimate, known_covariance = full$known_covariance)
  if (analysis$variance != "bootstrap") {
    covariance <- influence_covariance(full$on_estimate, analysis)
    return(c(result, list(effects = wald_table(full$estimate, covariance, cluster_df(analysis), analysis), covariance = covariance,
                          plug_in_covariance = influence_covariance(full$on_means, analysis))))
  }
  set.seed(analysis$seed)
  cells <- seq_along(full$means)
  resamples <- resample_trial(analysis, length(cells) + length(full$estimate), function(rows) {
    index <- analysis$index[rows, ]
    found <- estimator(analysis, index, NULL, trial_weights(gaps[rows, , drop = FALSE], analysis, index), FALSE)
    c(found$means, found$estimate)
  })
  succeeded <- rowSums(!is.finite(resamples$t)) == 0
  draws <- resamples$t[succeeded, -cells, drop = FALSE]
  c(result, list(effects = with_cluster_df(summarize_draws(draws, analysis$conf_level, type = 6), analysis), draws = draws,
                 covariance = cov(draws), means = resamples$t[succeeded, cells, drop = FALSE], succeeded = succeeded))
}

maic <- function(analysis) weighted_analysis(analysis, maic_estimate)

doubly_robust <- function(analysis) weighted_analysis(analysis, doubly_robust_estimate)
