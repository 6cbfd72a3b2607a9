# Indirect comparisons. An unanchored analysis has the class "unanchored" before its endpoint's.

# `published` is the other study's arm: its mean and covariance, or its patients' time and event.
against_known_arm <- function(analysis, published) {
  analysis$known <- if (!is.null(published$time)) known_curve(published, analysis) else {
    list(mean = published$mean, covariance = matrix(published$covariance, length(published$mean)))
  }
  structure(analysis, class = c("unanchored", class(analysis)))
}

# An unanchored comparison as an ordinary one, whose reference is the published arm.
with_known_reference <- function(analysis) {
  analysis$arms <- c(0, active_arms(analysis))
  analysis$known <- NULL
  structure(analysis, class = class(analysis)[-1])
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

contrast_means.unanchored <- function(means, analysis) {
  theirs <- matrix(analysis$known$mean, nrow(means), length(analysis$known$mean), byrow = TRUE)
  contrast_means(cbind(theirs, means[, active_cells(analysis), drop = FALSE]), with_known_reference(analysis))
}

contrast_slopes.unanchored <- function(means, analysis) unanchored_slopes(means, analysis)$ours

second_stage.unanchored <- function(dataset, analysis, control) unanchored_second_stage(dataset, analysis)

unanchored_second_stage.mean_outcome <- function(dataset, analysis) {
  compare_with_known(lapply(split(dataset$y, dataset$arm), cbind), analysis)
}

# The means of each synthetic arm's `values`, against the published arm's, which are taken as exact here.
compare_with_known <- function(values, analysis) {
  means <- unlist(lapply(values, colMeans), use.names = FALSE)
  spread <- if (has_model_variance(analysis)) diag(outcome_variance(means, NULL, analysis), length(means)) else as.matrix(Matrix::bdiag(lapply(values, cov)))
  slopes <- contrast_slopes(means, analysis)
  list(estimate = drop(contrast_means(rbind(means), analysis)), covariance = slopes %*% spread %*% t(slopes) / nrow(values[[1]]), means = means)
}

# The anchored indirect comparison: our effects less a published one against the same control.
indirect_comparison <- function(effects, estimate, std_error, conf_level = 0.95) {
  variance <- effects$variance + std_error^2
  df <- or_else(effects$df, Inf) * (variance / effects$variance)^2
  half_width <- qt((1 + conf_level) / 2, df) * sqrt(variance)
  difference <- effects$estimate - estimate
  data.frame(estimate = difference, variance, conf_low = difference - half_width,
             conf_high = difference + half_width)
}

reported_effects <- function(result, analysis) UseMethod("reported_effects", analysis)

reported_effects.default <- function(result, analysis) result$effects

# The unanchored comparison: effects that took the published arm as exact, with its error added.
unanchored_comparison <- function(result, analysis) {
  slopes <- unanchored_slopes(or_else(result$plug_in, colMeans(or_else(result$means, marginal_means(result$model, analysis)))), analysis)$theirs
  added <- or_else(result$known_covariance, slopes %*% analysis$known$covariance %*% t(slopes))
  indirect_comparison(result$effects, 0, sqrt(diag(added)), analysis$conf_level)
}

reported_effects.unanchored <- unanchored_comparison
