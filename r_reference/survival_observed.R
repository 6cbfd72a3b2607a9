# Observed times to an event: Kaplan-Meier curves and Cox models, of weighted or published patients.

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

known_curve <- function(published, analysis) {
  fit <- kaplan_meier(published$time, published$event, rep(1, length(published$time)), analysis$grid$times)
  c(published, list(mean = fit$curve, covariance = crossprod(fit$on_curve), fit = fit))
}

observed_arm.survival_outcome <- function(analysis, index, weights, unshrunk) {
  kaplan_meier(index$.time, index$.outcome, weights, analysis$grid$times)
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

fixed_weights_estimate.survival_outcome <- function(analysis, index, weights, whole) {
  observed <- observed_means(analysis, index, weights)
  if (!is.null(analysis$known) && is.null(analysis$known$time)) {
    return(from_means(observed$means, if (whole) observed$influence, analysis))
  }
  # With the study's own patients as the target, Cox's model is given arms of equal weight.
  if (!is.null(analysis$target_arms)) weights <- weights / ave(weights, arm_of(analysis, index), FUN = sum) * sum(weights) / length(analysis$arms)
  effects <- unlist(lapply(active_arms(analysis), function(arm) {
    lapply(analysis$scale, observed_time_effect, arm, observed$arms, analysis, index, weights)
  }), recursive = FALSE)
  list(means = observed$means, estimate = unname(sapply(effects, `[[`, "estimate")), on_means = observed$influence,
       on_estimate = sapply(effects, `[[`, "ours"),
       known_covariance = if (!is.null(analysis$known)) crossprod(sapply(effects, `[[`, "theirs")))
}
