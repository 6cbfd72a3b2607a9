# Stage three: the marginal effect in each synthesis, from a regression of outcome on treatment.

scale_link <- function(scale) {
  switch(scale, "log-or" = "logit", "log-rr" = "log", "rd" = , "md" = "identity")
}

# Counts from resampled rows are mixed over covariates and so overdispersed. They, like continuous
# outcomes, get the sandwich variance.
has_model_variance <- function(analysis) {
  analysis$family == "binomial" || (analysis$family == "poisson" && analysis$synthesis == "fixed")
}

# Matrices with a column for each cell, one for each scale or outcome, as one in which that varies fastest.
interleave <- function(matrices) {
  together <- do.call(cbind, matrices)
  together[, as.vector(t(matrix(seq_len(ncol(together)), ncol = length(matrices)))), drop = FALSE]
}

on_scale <- function(analysis, scale) modifyList(analysis, list(scale = scale))

active_arms <- function(analysis) if (length(analysis$arms) == 1) 1 else seq_along(analysis$arms)[-1]

# The effects' slopes in the means.
contrast_slopes.mean_outcome <- function(means, analysis) {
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

second_stage.mean_outcome <- function(dataset, analysis, control) {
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

# `means` has a row for each draw, and a column for each subgroup and arm.
contrast_means.mean_outcome <- function(means, analysis) {
  if (length(analysis$scale) > 1) {
    return(interleave(lapply(analysis$scale, function(scale) contrast_means(means, on_scale(analysis, scale)))))
  }
  g <- switch(scale_link(analysis$scale), logit = qlogis, log = log, identity = identity)
  arms <- length(analysis$arms)
  is_reference <- seq_len(ncol(means)) %% arms == 1
  reference <- rep(which(is_reference), each = arms - 1)
  g(means[, !is_reference, drop = FALSE]) - g(means[, reference, drop = FALSE])
}
