# Stage four: pooling, by the paper's equations 5 to 12.

pooling_variates <- function(M, count = 100000) {
  list(normal = rnorm(count), chi_squared = rchisq(count, M - 1), t = rt(count, M - 1))
}

pool_effect <- function(estimates, variances, method, conf_level, variates) {
  M <- length(estimates)
  estimate <- mean(estimates)
  v_bar <- mean(variances)
  b <- var(estimates)
  variance <- (1 + 1 / M) * b - v_bar
  if (variance <= 0) {
    stop(errorCondition("the pooled variance is not positive; use resampled synthesis, or raise M", class = "negative_variance"))
  }
  ratio <- v_bar / ((1 + 1 / M) * b)
  df <- switch(method, rules = (M - 1) * (1 + ratio)^2, satterthwaite = (M - 1) * (1 - ratio)^2, Inf)
  tails <- c(1 - conf_level, 1 + conf_level) / 2
  bounds <- estimate + qt(tails, df) * sqrt(variance)
  negative <- 0
  if (method == "simulation") {
    mu <- estimate + sqrt(v_bar / M) * variates$normal
    sigma2 <- (M - 1) * b / variates$chi_squared - v_bar
    valid <- sigma2 > 0
    draws <- mu[valid] + sqrt((1 + 1 / M) * sigma2[valid]) * variates$t[valid]
    estimate <- mean(draws)
    variance <- var(draws)
    bounds <- quantile(draws, tails, names = FALSE)
    negative <- sum(!valid)
  }
  data.frame(estimate, variance, conf_low = bounds[1], conf_high = bounds[2], df, b, v_bar, negative)
}

# A row for each effect.
pool <- function(analyses, method = "rules", conf_level = 0.95,
                 variates = pooling_variates(nrow(analyses$estimates))) {
  do.call(rbind, lapply(seq_len(ncol(analyses$estimates)), function(effect) {
    pool_effect(analyses$estimates[, effect], analyses$variances[, effect], method, conf_level, variates)
  }))
}

pooled_covariance <- function(analyses) {
  (1 + 1 / nrow(analyses$estimates)) * cov(analyses$estimates) - analyses$within
}

# Mean, variance and percentile interval of posterior draws or bootstrap resamples.
summarize_draws <- function(draws, conf_level, type) {
  bounds <- apply(draws, 2, quantile, c(1 - conf_level, 1 + conf_level) / 2, names = FALSE, type = type)
  data.frame(estimate = colMeans(draws), variance = apply(draws, 2, var),
             conf_low = bounds[1, ], conf_high = bounds[2, ])
}
