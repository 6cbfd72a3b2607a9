# Stage three: the marginal effect in each synthesis, from a regression of outcome on treatment.

scale_link <- function(scale) {
  switch(scale, "log-or" = "logit", "log-rr" = "log", "rd" = , "md" = "identity")
}

# Counts from resampled rows are mixed over covariates and so overdispersed. They, like continuous
# outcomes, get the sandwich variance.
has_model_variance <- function(analysis) {
  analysis$family == "binomial" || (analysis$family == "poisson" && analysis$synthesis == "fixed")
}

# Matrices with a column a cell, one for each scale or outcome, as one in which that varies fastest.
interleave <- function(matrices) {
  together <- do.call(cbind, matrices)
  together[, as.vector(t(matrix(seq_len(ncol(together)), ncol = length(matrices)))), drop = FALSE]
}

on_scale <- function(analysis, scale) modifyList(analysis, list(scale = scale))

active_arms <- function(analysis) if (length(analysis$arms) == 1) 1 else seq_along(analysis$arms)[-1]

# An unanchored comparison as an ordinary one, whose reference is the published arm.
with_known_reference <- function(analysis) {
  analysis$arms <- c(0, active_arms(analysis))
  analysis$known <- NULL
  analysis
}

active_cells <- function(analysis) rep(seq_along(analysis$arms) %in% active_arms(analysis), each = length(analysis$known$mean))

# The effects' slopes in the published arm's mean, and in the trial's means.
unanchored_slopes <- function(means, analysis) {
  active <- active_cells(analysis)
  slopes <- contrast_slopes(c(analysis$known$mean, means[active]), with_known_reference(analysis))
  theirs <- seq_along(analysis$known$mean)
  ours <- matrix(0, nrow(slopes), length(means))
  ours[, active] <- slopes[, -theirs]
  list(theirs = slopes[, theirs, drop = FALSE], ours = ours)
}

# Each arm's mean or curve in a synthesis, against the published arm's, which is taken as exact here.
unanchored_second_stage <- function(dataset, analysis) {
  arms <- split(dataset$y, dataset$arm)
  size <- length(arms[[1]])
  rows <- lapply(arms, function(y) if (is_survival(analysis)) outer(y, analysis$grid$times, ">=") + 0 else cbind(y))
  means <- unlist(lapply(rows, colMeans), use.names = FALSE)
  spread <- if (has_model_variance(analysis)) diag(outcome_variance(means, NULL, analysis), length(means)) else as.matrix(Matrix::bdiag(lapply(rows, cov)))
  slopes <- unanchored_slopes(means, analysis)$ours
  fit <- list(estimate = drop(contrast_means(rbind(means), analysis)), covariance = slopes %*% spread %*% t(slopes) / size, means = means)
  if (!is_survival(analysis)) return(fit)
  fit$means <- unlist(lapply(arms, function(y) c(mean(y), mean(y >= analysis$horizon))), use.names = FALSE)
  if (analysis$scale != "rmst") return(fit)
  active <- unname(arms[active_arms(analysis)])
  list(estimate = sapply(active, mean) - restricted_mean(analysis$known$mean, analysis$grid),
       covariance = diag(sapply(active, var) / size, length(active)), means = fit$means)
}

# The effects' slopes in the means.
contrast_slopes <- function(means, analysis) {
  if (!is.null(analysis$known)) return(unanchored_slopes(means, analysis)$ours)
  if (is_survival(analysis)) return(curve_slopes(means, analysis))
  t(interleave(lapply(analysis$scale, function(scale) {
    link <- make.link(scale_link(scale))
    contrast_means(diag(1 / link$mu.eta(link$linkfun(means))), on_scale(analysis, "md"))
  })))
}

# A regression for each scale. Their covariance follows from that of the arms' means.
several_second_stages <- function(dataset, analysis, control) {
  fits <- lapply(analysis$scale, function(scale) second_stage(dataset, on_scale(analysis, scale), control))
  means <- unname(fits[[1]]$means)
  spread <- if (has_model_variance(analysis)) outcome_variance(means, NULL, analysis) else tapply(dataset$y, dataset$arm, var)
  slopes <- contrast_slopes(means, analysis)
  list(estimate = interleave(lapply(fits, function(fit) rbind(fit$estimate))), means = means,
       covariance = slopes %*% (as.vector(spread / table(dataset$arm)) * t(slopes)))
}

second_stage <- function(dataset, analysis, control) {
  if (!is.null(analysis$known)) return(unanchored_second_stage(dataset, analysis))
  if (is_survival(analysis)) return(survival_second_stage(dataset, analysis))
  if (length(analysis$scale) > 1) return(several_second_stages(dataset, analysis, control))
  link <- make.link(scale_link(analysis$scale))
  modelled <- has_model_variance(analysis)
  family <- if (!modelled) gaussian(link) else if (analysis$family == "binomial") binomial(link) else poisson(link)
  # glm finds no valid start of its own under some of these links.
  start <- if (link$name != "logit") c(link$linkfun(mean(dataset$y)), rep(0, nlevels(dataset$arm) - 1))
  fit <- glm(y ~ arm, family = family, data = dataset, start = start, control = control)
  if (modelled) {
    covariance <- vcov(fit)
  } else {
    rows <- nrow(dataset) / nlevels(dataset$arm)
    scores <- model.matrix(fit) * residuals(fit, "working") * weights(fit, "working")
    bread <- summary(fit)$cov.unscaled
    covariance <- bread %*% crossprod(scores) %*% bread * rows / (rows - 1)
  }
  list(estimate = coef(fit)[-1], covariance = covariance[-1, -1, drop = FALSE],
       means = link$linkinv(coef(fit)[1] + c(0, coef(fit)[-1])))
}

# `syntheses(m)` gives a data set for each subgroup. Effects are ordered by subgroup, then arm, then scale.
analyze <- function(syntheses, analysis, M = analysis$M, control = glm.control(), stage = second_stage) {
  fits <- lapply(seq_len(M), function(m) lapply(syntheses(m), stage, analysis, control))
  gather <- function(part) do.call(rbind, lapply(fits, function(fit) unname(unlist(lapply(fit, part)))))
  blocks <- lapply(seq_along(fits[[1]]), function(group) {
    Reduce(`+`, lapply(fits, function(fit) fit[[group]]$covariance)) / M
  })
  list(estimates = gather(function(fit) fit$estimate),
       variances = gather(function(fit) diag(fit$covariance)),
       means = gather(function(fit) fit$means),
       within = as.matrix(Matrix::bdiag(blocks)))
}

# `means` has a row a draw, and a column for each subgroup and arm.
contrast_means <- function(means, analysis) {
  if (!is.null(analysis$known)) {
    theirs <- matrix(analysis$known$mean, nrow(means), length(analysis$known$mean), byrow = TRUE)
    return(contrast_means(cbind(theirs, means[, active_cells(analysis), drop = FALSE]), with_known_reference(analysis)))
  }
  if (is_survival(analysis)) return(contrast_curves(means, analysis))
  if (length(analysis$scale) > 1) {
    return(interleave(lapply(analysis$scale, function(scale) contrast_means(means, on_scale(analysis, scale)))))
  }
  g <- switch(scale_link(analysis$scale), logit = qlogis, log = log, identity = identity)
  arms <- length(analysis$arms)
  is_reference <- seq_len(ncol(means)) %% arms == 1
  reference <- rep(which(is_reference), each = arms - 1)
  g(means[, !is_reference, drop = FALSE]) - g(means[, reference, drop = FALSE])
}
