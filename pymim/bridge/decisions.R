# R's figures for a margin, for multiplicity, for a stratified analysis and for subgroups. `tests` has the options.

# The margin on the analysis's scale, and whether lower effects are better.
margin_of <- function(tests, scale) {
  margin <- if (is_ratio(scale)) log(tests$margin) else tests$margin
  if (is_ratio(scale) || margin < 0 || null_of(scale)) return(list(value = margin, is_lower = margin > null_of(scale)))
  is_lower <- xor(tests$better == "lower", scale %in% c("rmst", "survival"))
  list(value = if (is_lower) margin else -margin, is_lower = is_lower)
}

# The chance that the largest of the t statistics exceeds the one that has this two-sided p-value.
dunnett_p <- function(p, covariance, df) {
  df <- if (df < 1e9) max(floor(df), 1) else 0
  vapply(p, function(p) {
    bounds <- rep(qt(max(p, 1e-300) / 2, if (df) df else Inf, lower.tail = FALSE), nrow(covariance))
    set.seed(1)
    inside <- mvtnorm::pmvt(-bounds, bounds, df = df, corr = cov2cor(covariance), algorithm = mvtnorm::GenzBretz(1e6, 1e-6))
    min(max(1 - inside, p), nrow(covariance) * p, 1)
  }, 0)
}

decision_tables <- function(effects, covariance, tests, conf_level) {
  method <- if (nrow(effects) > 1) tests$multiplicity else "none"
  df <- or_else(effects$df, Inf)
  adjust <- function(p) switch(method, none = p, holm = p.adjust(p, "holm"), dunnett = dunnett_p(p, covariance, min(df)))
  adjusted <- effects
  if (method == "dunnett") {
    alpha <- 1 - conf_level
    single <- uniroot(function(p) adjust(p) - alpha, alpha * c(0.99 / nrow(effects), 1.01), tol = 1e-9)$root
    factor <- qt(single / 2, df) / qt(alpha / 2, df)
    wider <- transform(effects, conf_low = estimate + factor * (conf_low - estimate), conf_high = estimate + factor * (conf_high - estimate))
    adjusted <- as_printed(stretched(effects, wider), effects[c("contrast", "scale")], conf_level)
  }
  adjusted$p_value <- adjust(effects$p_value)
  adjusted$is_integrated <- method == "dunnett"
  if (is.null(tests$margin)) return(list(adjusted = adjusted))
  margin <- margin_of(tests, effects$scale[1])
  natural <- if (is_ratio(effects$scale[1])) exp else identity
  two_sided <- p_values(effects, conf_level, margin$value)
  is_good <- (effects$estimate < margin$value) == margin$is_lower
  p <- ifelse(is_good, (if (method == "dunnett") adjust(two_sided) else two_sided) / 2, 1 - two_sided / 2)
  if (method == "holm") p <- adjust(p)
  list(adjusted = adjusted, non_inferiority = data.frame(
    effects[c("contrast", "scale", "subgroup")], margin = natural(margin$value), side = if (margin$is_lower) "below" else "above",
    bound = natural(if (margin$is_lower) adjusted$conf_high else adjusted$conf_low), p_value = p,
    non_inferior = p < (1 - conf_level) / 2, is_integrated = method == "dunnett"))
}

stratified_table <- function(analysis) {
  rows <- cbind(analysis$index[c(".time", ".outcome", ".arm")], stratum = analysis$strata)
  formula <- local({
    strata <- survival::strata
    survival::Surv(.time, .outcome) ~ factor(.arm) + strata(stratum)
  })
  do.call(rbind, lapply(active_arms(analysis), function(arm) {
    pair <- rows[rows$.arm %in% c(1, arm), ]
    statistic <- survival::survdiff(formula, pair)$chisq
    fit <- survival::coxph(formula, pair, ties = analysis$ties, timefix = FALSE)
    estimate <- if (isTRUE(abs(coef(fit)) < 12)) unname(coef(fit)) else NA
    error <- sqrt(c(vcov(fit))) + 0 * estimate
    ratios <- exp(estimate + qnorm((1 + analysis$conf_level) / 2) * error * c(0, -1, 1))
    data.frame(contrast = paste(analysis$arms[arm], "vs", analysis$arms[1]), statistic, p_value = pchisq(statistic, 1, lower.tail = FALSE),
               estimate, std_error = error, ratio = ratios[1], ratio_low = ratios[2], ratio_high = ratios[3])
  }))
}

# The effects of an analysis by subgroup, with the trial's patients and events in each. `patients` are those who count in n.
subgroup_table <- function(effects, test, analysis, patients, column) {
  by_arm <- function(rows, values) t(mapply(function(level, values) {
    own <- as.character(rows[[column]]) == level
    setNames(vapply(seq_along(analysis$arms), function(arm) sum(values[own & arm_of(analysis, rows) == arm]), 0), analysis$arms)
  }, effects$subgroup, values, USE.NAMES = FALSE))
  events <- measure_events(analysis)
  events <- if (!is.null(events[[1]])) nested("events", as.data.frame(by_arm(analysis$index, events)))
  columns <- c(nested("n", as.data.frame(by_arm(patients, list(rep(1, nrow(patients)))))), events,
               list(column = column, interaction_p_value = or_else(test$p_value, NA)))
  replace(effects, names(columns), columns)
}
