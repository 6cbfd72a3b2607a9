# What follows from a publication. R is given its figures as they were read: a `stated` effect, each arm's
# `statistics`, or each arm's `patients`, with the comparator first and any anchor second.

# An arm's mean, risk or rate, and the variance of that.
published_mean <- function(given, family, is_rate) {
  size <- or_else(given$n, 1)
  mean <- or_else(given$mean, given$proportion)
  if (!is.null(given$sum) && (is.null(mean) || family != "gaussian")) mean <- given$sum / size
  spread <- if (!is.null(given[["se"]])) given[["se"]]^2 * size else given$sd^2
  spread <- if (family == "binomial") mean * (1 - mean) else if (length(spread)) spread else mean
  each <- if (is_rate) given$exposure / size else 1
  c(mean = mean / each, variance = spread / size / each^2)
}

published_means <- function(published, analysis) {
  is_rate <- inherits(analysis, "survival_outcome") || length(attr(terms(analysis$formula), "offset")) > 0
  as.data.frame(do.call(rbind, lapply(published$statistics, published_mean, analysis$family, is_rate)))
}

# The analysis, with R's own figures for a published arm. `edges` replace those of the curves' panels.
with_own_figures <- function(request, published, edges) {
  is_unanchored <- !is.null(request$settings$known)
  request$settings$known <- NULL
  analysis <- build_analysis(request)
  if (!is.null(edges)) analysis$grid <- time_grid(analysis, edges)
  if (!is_unanchored) return(analysis)
  if (!is.null(y <- published$patients[[1]])) return(against_known_arm(analysis, list(time = y[, 1], event = y[, 2])))
  if (analysis$family == "ordinal") return(against_known_arm(analysis, published_shares(published, analysis)[[1]]))
  arm <- published_means(published, analysis)
  times <- analysis$grid$times
  if (is.null(times)) return(against_known_arm(analysis, list(mean = arm$mean, covariance = arm$variance)))
  curve <- exp(-arm$mean * times)
  against_known_arm(analysis, list(mean = curve, covariance = arm$variance * tcrossprod(times * curve)))
}

published_curve <- function(y, times) kaplan_meier(y[, 1], y[, 2], rep(1, nrow(y)), times)

# The published effect against the anchor, if there is one, and each arm's figures.
comparator_figures <- function(published, analysis) {
  if (!is.null(stated <- published$stated)) {
    on_scale <- if (is.null(stated$ratio)) identity else log
    return(list(estimate = on_scale(or_else(stated$ratio, stated$estimate)),
                std_error = or_else(stated$std_error, diff(on_scale(stated$interval)) / (2 * qnorm(0.975)))))
  }
  if (length(analysis$scale) > 1 && is.null(analysis$known)) {
    each <- lapply(analysis$scale, function(scale) comparator_figures(published, on_scale(analysis, scale)))
    errors <- sapply(each, `[[`, "std_error")
    return(list(estimate = sapply(each, `[[`, "estimate"), std_error = errors, covariance = diag(errors^2), arms = each[[1]]$arms))
  }
  if (analysis$family == "ordinal") return(ordinal_comparator(published, analysis))
  patients <- published$patients
  arms <- if (is.null(patients)) published_means(published, analysis) else {
    data.frame(n = sapply(patients, nrow), events = sapply(patients, function(y) sum(y[, 2])))
  }
  if (!is.null(analysis$known)) return(list(arms = arms))
  effect <- if (is.null(patients)) {
    link <- make.link(if (analysis$scale == "log-hr") "log" else scale_link(analysis$scale))
    c(-diff(link$linkfun(arms$mean)), sum(arms$variance / link$mu.eta(link$linkfun(arms$mean))^2))
  } else if (analysis$scale == "log-hr") {
    y <- do.call(rbind, patients)
    fit <- survival::coxph(survival::Surv(pmin(y[, 1], analysis$horizon), y[, 2] & y[, 1] <= analysis$horizon) ~ rep(1:0, arms$n),
                           ties = analysis$ties, timefix = FALSE)
    c(coef(fit), vcov(fit))
  } else {
    figures <- sapply(lapply(patients, published_curve, analysis$horizon), function(fit) {
      if (analysis$scale == "rmst") c(fit$area, sum(fit$on_area^2)) else c(fit$curve, sum(fit$on_curve^2))
    })
    c(-diff(figures[1, ]), sum(figures[2, ]))
  }
  list(estimate = effect[[1]], std_error = sqrt(effect[[2]]), arms = arms)
}

# What the publication adds to the covariance of `count` effects.
published_covariance <- function(comparator, run, analysis, count) {
  if (is.null(analysis$known)) {
    arms <- count / length(comparator$estimate)
    return(kronecker(matrix(1, arms, arms), or_else(comparator$covariance, comparator$std_error^2)))
  }
  slopes <- unanchored_slopes(or_else(run[["plug_in"]], colMeans(run$means)), analysis)$theirs
  or_else(run$known_covariance, slopes %*% analysis$known$covariance %*% t(slopes))
}

# The indirect comparison with no adjustment for the populations.
naive_effects <- function(comparator, analysis, method) {
  level <- analysis$conf_level
  if (is.null(analysis$known)) {
    raw <- alternated(lapply(analysis$scale, function(scale) raw_effects(on_scale(analysis, scale), method, to_horizon = TRUE)))
    return(less_published(raw, comparator$estimate, comparator$std_error^2, level))
  }
  ones <- rep(1, nrow(analysis$index))
  found <- if (inherits(analysis, "survival_outcome")) fixed_weights_estimate(analysis, analysis$index, ones, TRUE) else {
    with(observed_means(analysis, analysis$index, ones, unshrunk = FALSE), from_means(means, influence, analysis))
  }
  effects <- wald_table(found$estimate, influence_covariance(found$on_estimate, analysis), cluster_df(analysis), analysis)
  added <- published_covariance(comparator, list(plug_in = found$means, known_covariance = found$known_covariance), analysis)
  less_published(effects, 0, diag(added), level)
}

# The anchor as we predict it in the other trial, and as it was published.
common_arm_table <- function(published, run, analysis, method) {
  row <- function(weights, theirs, link, time = NA) {
    own <- seq_along(weights)
    draws <- if (!is.null(run$draws)) drop(run$means[, own, drop = FALSE] %*% weights)
    ours <- if (is.null(draws)) c(sum(run[["plug_in"]][own] * weights), weights %*% run$plug_in_covariance[own, own] %*% weights) else c(mean(draws), var(draws))
    values <- c(ours[1], theirs[[1]])
    errors <- sqrt(c(ours[2], theirs[[2]]))
    is_inside <- switch(link, logit = all(values > 0 & values < 1), log = all(values > 0), TRUE)
    link <- make.link(if (is_inside) link else "identity")
    z <- diff(link$linkfun(values)) / sqrt(sum((errors / link$mu.eta(link$linkfun(values)))^2))
    data.frame(time, estimate = values[1], std_error = errors[1], published = values[2], published_std_error = errors[2], p_value = 2 * pnorm(-abs(z)))
  }
  if (analysis$family == "ordinal") {
    anchor <- published_shares(published, analysis)[[2]]
    scores <- analysis$scores
    return(row(scores, c(scores %*% anchor$mean, scores %*% anchor$covariance %*% scores), "identity"))
  }
  if (is.null(published$patients)) {
    link <- switch(analysis$family, binomial = "logit", gaussian = "identity", "log")
    return(row(1 / mean_exposures(analysis, method), published_means(published, analysis)[2, ], link))
  }
  anchor <- published$patients[[2]]
  times <- analysis$grid$times
  at <- findInterval(steady_horizon(anchor[, 1]), times)
  fit <- published_curve(anchor, times)
  rbind(row(arm_summaries(analysis, "")$weights[, 1], c(fit$area, sum(fit$on_area^2)), "identity", analysis$horizon),
        row(as.numeric(seq_along(times) == at), c(fit$curve[at], sum(fit$on_curve[, at]^2)), "logit", times[at]))
}

# The published population ----
#
# `summary$entries` has what the table says of each variable, or level, in each arm; the arm is "" for all of them.

published_size <- function(summary) {
  sizes <- unlist(summary$sizes)
  if (is.null(summary$total)) sum(sizes) else summary$total
}

# The statistics of some arms together.
combined_arms <- function(entries, summary) {
  parts <- lapply(entries, function(entry) {
    given <- entry$statistics
    given$n <- or_else(given$n, or_else(if (nzchar(entry$arm)) summary$sizes[[entry$arm]] else published_size(summary), 1))
    if (is.null(given$sd) && !is.null(given$mean)) given$sd <- if (!is.null(given[["se"]])) given[["se"]] * sqrt(given$n)
    given$mean <- or_else(given$mean, or_else(given$proportion, if (!is.null(given$sum)) given$sum / given$n))
    given
  })
  known <- sapply(Reduce(intersect, lapply(parts, names)), function(name) sapply(parts, `[[`, name), simplify = FALSE)
  n <- known$n
  if (length(n) == 1) return(known)
  pooled <- lapply(known, weighted.mean, n)
  pooled$min <- if (!is.null(known$min)) min(known$min)
  pooled$max <- if (!is.null(known$max)) max(known$max)
  if (!is.null(known$sd)) pooled$sd <- sqrt((sum((n - 1) * known$sd^2) + sum(n * (known$mean - pooled$mean)^2)) / (sum(n) - 1))
  pooled
}

# A figure for all patients prevails over the arms'.
pooled_statistics <- function(variable, level, summary) {
  entries <- Filter(function(entry) entry$variable == variable && entry$level == level, summary$entries)
  by_kind <- split(entries, vapply(entries, function(entry) if (nzchar(entry$arm)) "arms" else "total", ""))
  Reduce(modifyList, lapply(by_kind, combined_arms, summary), list())
}

# A level's share, or NA where the table merges it with others.
published_share <- function(variable, level, levels, summary) {
  listed <- unique(unlist(lapply(summary$entries, function(entry) if (entry$variable == variable) entry$level)))
  shares <- unlist(sapply(listed, function(own) pooled_statistics(variable, own, summary)$mean, simplify = FALSE))
  if (!all(names(shares) %in% levels)) return(NA)
  if (level %in% names(shares)) shares[[level]] else if (length(shares) == length(levels) - 1) max(1 - sum(shares), 0) else NA
}

# Each published statistic, and its value in the simulated rows. `spread` is the unit of a difference between them.
summary_fit_table <- function(summary) {
  rows <- build_frame(summary$rows)
  do.call(rbind, lapply(summary$statistics, function(asked) {
    x <- rows[[asked$covariate]]
    found <- if (!is.null(asked$level)) {
      c(published_share(asked$covariate, asked$level, asked$levels, summary), mean(as.character(x) == asked$level), NA)
    } else if (!is.null(asked$below)) {
      c(NA, mean(if (asked$is_closed) x <= asked$below else x < asked$below), NA)
    } else {
      built <- c(mean = mean(x), sd = sd(x), setNames(quantile(x), c("min", "q1", "median", "q3", "max")), iqr = IQR(x))
      pooled <- pooled_statistics(asked$covariate, "", summary)
      c(pooled[[asked$statistic]], built[[asked$statistic]], or_else(pooled$sd, sd(x)))
    }
    data.frame(covariate = asked$covariate, published = found[1], built = found[2], spread = found[3])
  }))
}

# The correlations of the continuous covariates' latent normals, in the simulated rows and as they should be.
correlation_table <- function(summary) {
  latent <- function(rows) {
    scores <- sapply(rows[summary$continuous], function(x) {
      group <- match(x, sort(unique(x)))
      shares <- proportions(tabulate(group))
      (-diff(dnorm(qnorm(pmin(c(0, cumsum(shares)), 1)))) / shares)[group]
    })
    kept <- colMeans(scores^2, na.rm = TRUE)
    pmin(pmax(cor(scores, use = "pairwise.complete.obs") / sqrt(outer(kept, kept)), -0.99), 0.99)
  }
  if (length(summary$continuous) < 2) return(NULL)
  pairs <- upper.tri(diag(length(summary$continuous)))
  list(built = latent(build_frame(summary$rows))[pairs], expected = or_else(summary$correlation, latent(build_frame(summary$trial)))[pairs])
}
