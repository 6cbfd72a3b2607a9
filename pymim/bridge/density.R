# The log posterior in plain R, for points that Stan did not visit and models that it cannot fit.
# A point is the coefficients, then the log of the dispersion where the family has one.

has_dispersion <- function(analysis) analysis$family %in% c("gaussian", "negative-binomial", "gamma")

# Each parameter's prior, scaled by the rules that rstanarm documents.
scaled_priors <- function(regression, analysis) UseMethod("scaled_priors", analysis)

scaled_priors.mean_outcome <- function(regression, analysis) {
  y <- regression$data$.outcome
  gaussian <- analysis$family == "gaussian"
  outcome_sd <- if (gaussian) sd(y) else 1
  link_factor <- if (analysis$link == "probit") dnorm(0) / dlogis(0) else 1
  scaled <- function(prior, default, factor, spread = 1) {
    prior$scale <- or_else(prior$scale, default) * factor * if (prior$autoscale) outcome_sd / spread else 1
    prior
  }
  given <- analysis$priors
  columns <- chosen_priors(regression, analysis)
  priors <- unname(Map(scaled, columns$priors, 2.5, link_factor, columns$spreads))
  if (has_intercept(regression)) {
    default <- list(distribution = "normal", location = if (gaussian) mean(y) else 0, autoscale = TRUE)
    intercept <- or_else(given$coefficients[["(Intercept)"]], or_else(given$intercept, default))
    priors <- c(list(scaled(intercept, 2.5, link_factor)), priors)
  }
  if (!has_dispersion(analysis)) return(priors)
  default <- list(distribution = "exponential", location = 0, autoscale = TRUE)
  c(priors, list(scaled(or_else(given$aux, default), 1, 1)))
}

# The largest variance inflation factor of a column with a default prior, from its regression on the others.
largest_inflation <- function(regression, analysis) {
  columns <- chosen_priors(regression, analysis)
  design <- columns$design
  max(1, vapply(which(columns$is_default), function(at) {
    others <- cbind(rep(as.numeric(has_intercept(regression)), nrow(design)), design[, -at, drop = FALSE])
    sum((design[, at] - mean(design[, at]))^2) / sum(lm.fit(others, design[, at], tol = 1e-12)$residuals^2)
  }, 0))
}

scaled_prior_table <- function(regression, analysis) {
  priors <- scaled_priors(regression, analysis)
  list(location = sapply(priors, `[[`, "location"), scale = sapply(priors, `[[`, "scale"),
       inflation = largest_inflation(regression, analysis))
}

as_points <- function(draws, analysis) {
  if (has_dispersion(analysis)) draws[, ncol(draws)] <- log(draws[, ncol(draws)])
  draws
}

as_draws <- function(points, analysis) {
  if (has_dispersion(analysis)) points[, ncol(points)] <- exp(points[, ncol(points)])
  points
}

log_prior <- function(regression, analysis, points) {
  design <- design_builder(regression)(regression$data)
  values <- as_draws(points, analysis)
  # The intercept's prior is for the linear predictor at the columns' means.
  if (has_intercept(regression)) {
    values[, 1] <- values[, seq_len(ncol(design)), drop = FALSE] %*% colMeans(design)
  }
  rotation <- prior_rotation(regression, analysis)
  slopes <- seq_len(nrow(rotation)) + has_intercept(regression)
  values[, slopes] <- tcrossprod(values[, slopes, drop = FALSE], rotation)
  total <- if (has_dispersion(analysis)) points[, ncol(points)] else 0
  priors <- scaled_priors(regression, analysis)
  for (at in seq_along(priors)) {
    z <- (values[, at] - priors[[at]]$location) / priors[[at]]$scale
    total <- total + switch(priors[[at]]$distribution,
      normal = dnorm(z, log = TRUE), student_t = dt(z, priors[[at]]$df, log = TRUE),
      cauchy = dcauchy(z, log = TRUE), laplace = , exponential = dexp(abs(z), log = TRUE))
  }
  total
}

# Row by row, under one draw.
outcome_density <- function(y, eta, aux, analysis) {
  switch(analysis$family,
    "binomial" = switch(analysis$link,
      logit = plogis((2 * y - 1) * eta, log.p = TRUE), probit = pnorm((2 * y - 1) * eta, log.p = TRUE),
      cloglog = ifelse(y == 1, pexp(exp(eta), log.p = TRUE), -exp(eta))),
    "gaussian" = dnorm(y, eta, aux, log = TRUE),
    "poisson" = dpois(y, exp(eta), log = TRUE),
    "negative-binomial" = dnbinom(y, size = aux, mu = exp(eta), log = TRUE),
    "gamma" = dgamma(y, shape = aux, rate = aux * exp(-eta), log = TRUE))
}

linear_predictor <- function(design, draw) drop(design %*% draw[seq_len(ncol(design))])

# A function from one draw to the log likelihood.
likelihood_function <- function(regression, analysis) UseMethod("likelihood_function", analysis)

likelihood_function.mean_outcome <- function(regression, analysis) {
  design <- design_builder(regression)(regression$data)
  offset <- offset_in(regression$formula, regression$data)
  function(draw) sum(outcome_density(regression$data$.outcome, linear_predictor(design, draw) + offset, draw[length(draw)], analysis))
}

log_posterior <- function(regression, analysis, points) {
  apply(as_draws(points, analysis), 1, likelihood_function(regression, analysis)) + log_prior(regression, analysis, points)
}

# Joint outcomes ----

# The chance that normals with this mean and covariance are all above zero, by adaptive quadrature.
positive_chance <- function(mean, covariance) {
  spread <- sqrt(covariance[1, 1])
  if (length(mean) == 1) return(pnorm(mean / spread))
  slope <- covariance[-1, 1] / spread
  rest <- covariance[-1, -1, drop = FALSE] - tcrossprod(slope)
  given <- function(z) {
    if (length(slope) == 1) return(pnorm((mean[-1] + slope * z) / sqrt(rest[1, 1])))
    vapply(z, function(one) positive_chance(mean[-1] + slope * one, rest), 0)
  }
  integrate(function(z) dnorm(z) * given(z), -mean[1] / spread, Inf, rel.tol = 1e-7, abs.tol = 0)$value
}

# `y` and `mean` have a column for each outcome; `sigma` is NA for the binary ones.
copula_likelihood <- function(y, mean, sigma, correlation) {
  binary <- is.na(sigma)
  latent <- qnorm(mean[, binary, drop = FALSE])
  covariance <- correlation[binary, binary, drop = FALSE]
  total <- 0
  if (!all(binary)) {
    residuals <- sweep((y - mean)[, !binary, drop = FALSE], 2, sigma[!binary], "/")
    own <- correlation[!binary, !binary, drop = FALSE]
    total <- -sum(mahalanobis(residuals, FALSE, own)) / 2 - nrow(y) * (log(det(own)) / 2 + sum(log(sigma[!binary])))
    if (!any(binary)) return(total)
    slopes <- solve(own, correlation[!binary, binary, drop = FALSE])
    latent <- latent + residuals %*% slopes
    covariance <- covariance - correlation[binary, !binary, drop = FALSE] %*% slopes
  }
  sign <- 2 * y[, binary, drop = FALSE] - 1
  total + sum(vapply(seq_len(nrow(y)), function(row) {
    log(positive_chance(sign[row, ] * latent[row, ], covariance * tcrossprod(sign[row, ])))
  }, 0))
}

# The prior is uniform over correlation matrices. The sampler moves in the logits of the partial
# correlations, so its density there is the Jacobian, taken here by differences.
log_correlation_prior <- function(correlation) {
  lower <- lower.tri(correlation)
  root <- t(chol(correlation))
  left <- 1 - t(apply(root^2, 1, cumsum)) + root^2
  logits <- qlogis(((root / sqrt(pmax(left, 1e-300)))[lower] + 1) / 2)
  correlations_at <- function(logits) {
    partial <- diag(nrow(correlation))
    partial[lower] <- 2 * plogis(logits) - 1
    remaining <- t(apply(cbind(1, 1 - partial^2), 1, cumprod))[, seq_len(nrow(partial))]
    tcrossprod(partial * sqrt(remaining))[lower]
  }
  steps <- diag(1e-5, length(logits))
  slopes <- apply(steps, 1, function(step) correlations_at(logits + step) - correlations_at(logits - step))
  log(abs(det(as.matrix(slopes) / 2e-5)))
}

# Missing covariates ----

# A column with other values, which for a factor are its codes.
with_values <- function(column, values) {
  if (is.factor(column)) return(factor(levels(column)[values], levels(column), ordered = is.ordered(column)))
  if (is.logical(column)) as.logical(values) else values
}

# The rows as completed in draw m.
completed <- function(rows, imputed, m) {
  for (name in intersect(names(imputed$values), names(rows))) {
    values <- as.numeric(rows[[name]])
    values[imputed$rows] <- imputed$values[[name]][m, ]
    rows[[name]] <- with_values(rows[[name]], values)
  }
  rows
}

# The log density of the covariates' model in draw m, with missing categories summed out.
# `outcome(rows, parent)` adds the outcome's density in each version of a row.
imputation_density <- function(imputed, m, outcome = function(rows, parent) 0) {
  observed <- build_frame(imputed$table)
  incomplete <- names(observed)[vapply(observed, anyNA, NA) | names(observed) %in% names(imputed$errors)]
  categorical <- intersect(incomplete, names(imputed$levels))
  continuous <- setdiff(incomplete, categorical)
  rows <- observed
  rows[continuous] <- completed(observed, imputed, m)[continuous]
  parent <- seq_len(nrow(rows))
  for (name in categorical) {
    absent <- is.na(rows[[name]])
    levels <- imputed$levels[[name]]
    copies <- rep(seq_along(absent), ifelse(absent, length(levels), 1))
    values <- as.numeric(rows[[name]])[copies]
    values[absent[copies]] <- levels
    rows <- rows[copies, , drop = FALSE]
    rows[[name]] <- with_values(rows[[name]], values)
    parent <- parent[copies]
  }

  standardized <- function(x, by = x) (x - mean(by)) / sqrt(mean((by - mean(by))^2))
  indicators <- function(name) outer(as.numeric(rows[[name]]), imputed$levels[[name]][-1], "==") + 0
  features <- function(name) {
    if (name %in% names(imputed$levels)) scale(indicators(name), scale = FALSE) else standardized(rows[[name]])
  }
  parameter <- function(kind, number) imputed$parameters[[paste(kind, number - 1)]][m, ]
  design <- do.call(cbind, c(list(rep(1, nrow(rows))), lapply(setdiff(names(rows), incomplete), features)))
  density <- outcome(rows, parent) + numeric(nrow(rows))
  prior <- 0
  for (number in seq_along(categorical)) {
    chosen <- indicators(categorical[number])
    if (!ncol(chosen)) next
    slopes <- matrix(parameter("category", number), ncol(design))
    logits <- design %*% slopes
    density <- density + rowSums(chosen * logits) - log1p(rowSums(exp(logits)))
    prior <- prior + sum(dnorm(slopes, 0, 2.5, log = TRUE))
    design <- cbind(design, features(categorical[number]))
  }
  for (number in seq_along(continuous)) {
    name <- continuous[number]
    transform <- if (name %in% imputed$logged) log else identity
    x <- standardized(transform(rows[[name]]), transform(na.omit(observed[[name]])))
    slopes <- parameter("slopes", number)
    spread <- parameter("spread", number)
    density <- density + dnorm(x, drop(design %*% slopes), spread, log = TRUE)
    prior <- prior + sum(dnorm(slopes, 0, 2.5, log = TRUE)) + dexp(spread, log = TRUE) + log(spread)
    design <- cbind(design, x)
  }
  truth <- completed(observed, imputed, m)
  measurements <- sum(vapply(names(imputed$errors), function(name) {
    sum(dnorm(observed[[name]], truth[[name]], imputed$errors[[name]], log = TRUE)[!is.na(observed[[name]])])
  }, 0))
  prior + measurements + sum(tapply(density, parent, function(versions) max(versions) + log(sum(exp(versions - max(versions))))))
}
