# R's side of the checks for an ordinal outcome, and its figures.

scaled_priors.ordinal_outcome <- function(regression, analysis) {
  width <- or_else(analysis$priors$aux, list(distribution = "normal", location = 0))
  width$scale <- or_else(width$scale, 2.5)
  c(scaled_priors.mean_outcome(regression, analysis), rep(list(width), length(regression$baseline$names)))
}

likelihood_function.ordinal_outcome <- function(regression, analysis) {
  design <- design_builder(regression)(regression$data)
  function(draw) sum(ordinal_likelihood(draw, design, regression$data, regression$baseline))
}

measure_events.ordinal_outcome <- function(analysis) {
  lapply(measures_of(analysis, "")$cut, function(cut) if (!is.na(cut)) as.numeric(analysis$index$.outcome >= cut))
}

raw_comparison.ordinal_outcome <- function(analysis, method, to_horizon) raw_comparison.mean_outcome(analysis, method, to_horizon)

distribution_table <- function(run, analysis, names) {
  bands <- value_bands(run, analysis, function(shares, errors, multiple) {
    half_width <- ifelse(shares > 0 & shares < 1, multiple * errors / (shares * (1 - shares)), 0)
    plogis(qlogis(shares) + outer(half_width, c(-1, 1)))
  })
  labels <- cell_labels(analysis, names)
  data.frame(labels[rep(seq_len(nrow(labels)), each = length(analysis$levels)), ], level = analysis$levels, score = analysis$scores, bands)
}

category_count_table <- function(analysis, published) {
  counts <- c(lapply(split(analysis$index$.outcome, analysis$index$.arm), tabulate, length(analysis$levels)),
              lapply(published_shares(published, analysis), `[[`, "counts"))
  data.frame(level = analysis$levels, count = unlist(counts, use.names = FALSE))
}

# Each published arm's counts, and its shares with their covariance. A statistic such as ">=2" counts the patients
# in the third category or a higher one.
published_shares <- function(published, analysis) {
  size <- length(analysis$levels)
  stated <- function(given, relation) vapply(paste0(relation, seq_len(size) - 1), function(key) or_else(given[[key]], NA), 0, USE.NAMES = FALSE)
  is_cumulative <- all(vapply(published$statistics, function(given) is.na(stated(given, "=")[1]), NA))
  lapply(published$statistics, function(given) {
    plain <- stated(given, "=")
    at_least <- if (is_cumulative && all(!is.na(plain[-1]))) plain else stated(given, ">=")
    total <- or_else(given[["n"]], if (anyNA(plain)) max(at_least[1], stated(given, "<=")[size], na.rm = TRUE) else sum(plain))
    at_least <- ifelse(is.na(at_least), total - c(0, head(stated(given, "<="), -1)), at_least)
    # Any cumulative count that is not stated follows from its neighbour and the plain count between them.
    for (at in 2:size) if (is.na(at_least[at])) at_least[at] <- at_least[at - 1] - plain[at - 1]
    for (at in size:2) if (is.na(at_least[at])) at_least[at] <- c(at_least, 0)[at + 1] + plain[at]
    shares <- proportions(if (anyNA(plain)) -diff(c(at_least, 0)) else plain)
    list(counts = total * shares, mean = shares, covariance = (diag(shares) - tcrossprod(shares)) / total)
  })
}

ordinal_comparator <- function(published, analysis) {
  arms <- published_shares(published, analysis)
  rows <- data.frame(n = sapply(arms, function(arm) sum(arm$counts)), mean = sapply(arms, function(arm) sum(arm$mean * analysis$scores)))
  if (!is.null(analysis$known)) return(list(arms = rows))
  pair <- replace(analysis, c("arms", "groups"), list(1:2, 1))
  shares <- c(arms[[2]]$mean, arms[[1]]$mean)
  slopes <- contrast_slopes(shares, pair)
  covariance <- slopes %*% as.matrix(Matrix::bdiag(arms[[2]]$covariance, arms[[1]]$covariance)) %*% t(slopes)
  list(estimate = drop(contrast_means(rbind(shares), pair)), std_error = sqrt(diag(covariance)), covariance = covariance, arms = rows)
}
