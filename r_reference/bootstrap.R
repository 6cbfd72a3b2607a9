# The paper's comparator: maximum-likelihood G-computation with the ordinary bootstrap.

fit_maximum_likelihood <- function(formula, data, analysis, control) {
  if (analysis$family != "negative-binomial") return(glm(formula, stan_family(analysis), data, control = control))
  fit <- tryCatch(MASS::glm.nb(formula, data, control = control), error = function(condition) NULL)
  if (!is.null(fit) && fit$theta < 1e4) return(fit)
  # Without overdispersion, glm.nb's theta runs off, and it stops anywhere or fails.
  glm(formula, MASS::negative.binomial(exp(12)), data, control = control)
}

# The terms of `whole`, a fit to all the data, keep its spline and polynomial bases.
fit_regression.mean_outcome <- function(regression, analysis, control, data = regression$data, whole = NULL) {
  fit_maximum_likelihood(if (is.null(whole)) regression$formula else terms(whole), data, analysis, control)
}

plug_in_means.mean_outcome <- function(fits, regressions, analysis) {
  predictions <- Map(function(fit, regression) {
    lapply(regression$arms, function(arm) {
      rows <- under_arm(analysis, arm)
      eta <- predict(fit, newdata = rows)
      if (!analysis$has_offset) eta <- eta - offset_in(regression$formula, rows)
      family(fit)$linkinv(eta)
    })
  }, fits, regressions)
  average_over_target(unlist(predictions, recursive = FALSE), analysis)
}

# A marginal risk or rate this close to its limit is there in truth, and its log is infinite.
on_boundary.mean_outcome <- function(means, plug_in, analysis) {
  links <- sapply(analysis$scale, scale_link)
  if (all(links == "identity")) return(FALSE)
  lowest <- if (analysis$family == "gaussian") 0 else 1e-5 * plug_in
  any(means <= lowest) || ("logit" %in% links && any(1 - means < 1e-5 * (1 - plug_in)))
}

# `statistic` takes a resample's rows, and gives `count` numbers, which are NA if it stops. A resample takes
# as many clusters as they have degrees of freedom, which makes its variance unbiased.
resample_trial <- function(analysis, count, statistic) {
  patients <- seq_len(nrow(analysis$index))
  members <- split(patients, or_else(analysis$cluster, patients))
  taken <- seq_len(min(cluster_df(analysis), length(members)))
  boot::boot(seq_along(members), R = analysis$resamples, function(units, picks) {
    tryCatch(suppressWarnings(statistic(unlist(members[picks[taken]], use.names = FALSE))), error = function(condition) rep(NA_real_, count))
  })
}

bootstrap_gcomp <- function(analysis, control = glm.control()) {
  set.seed(analysis$seed)
  regressions <- regressions_of(analysis)
  full <- lapply(regressions, fit_regression, analysis, control)
  plug_in <- plug_in_means(full, regressions, modifyList(analysis, list(concentration = NULL)))
  index <- analysis$index
  resamples <- resample_trial(analysis, length(plug_in), function(rows) {
    parts <- if (analysis$separate) regressions_of(analysis, index[rows, ]) else list(list(data = index[rows, ]))
    fits <- Map(function(whole, regression, part) {
      fit_regression(regression, analysis, control, part$data, whole)
    }, full, regressions, parts)
    coefficients <- unlist(lapply(fits, coef))
    stopifnot(!anyNA(coefficients), length(coefficients) == length(unlist(lapply(full, coef))))
    means <- plug_in_means(fits, regressions, analysis)
    stopifnot(!on_boundary(means, plug_in, analysis))
    means
  })
  succeeded <- complete.cases(resamples$t)
  if (sum(succeeded) < 2) stop("nearly every bootstrap resample failed", call. = FALSE)
  draws <- contrast_means(resamples$t[succeeded, , drop = FALSE], analysis)
  list(effects = with_cluster_df(summarize_draws(draws, analysis$conf_level, type = 6), analysis), draws = draws,
       covariance = cov(draws), means = resamples$t[succeeded, , drop = FALSE], succeeded = succeeded,
       plug_in = plug_in, fits = full, boot = resamples)
}
