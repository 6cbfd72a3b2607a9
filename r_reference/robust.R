# The robust variance: the sandwich, by row (HC2) or by cluster (Bell and McCaffrey's).

# glm's default tolerance leaves its variance good to only six digits.
tight <- glm.control(epsilon = 1e-14, maxit = 100)

# Each arm's mean costs a degree of freedom where whole clusters were assigned.
cluster_df <- function(analysis) {
  cluster <- analysis$cluster
  if (is.null(cluster)) return(Inf)
  count <- length(unique(cluster))
  within_arms <- nrow(unique(data.frame(cluster, analysis$index[[analysis$treatment]]))) == count
  count - if (within_arms) length(analysis$arms) else 1
}

# Widens each interval for a variance that was estimated from clusters.
with_cluster_df <- function(effects, analysis) {
  if (is.null(analysis$cluster)) return(effects)
  before <- or_else(effects$df, Inf)
  effects$df <- 1 / (1 / before + 1 / cluster_df(analysis))
  tail <- (1 + analysis$conf_level) / 2
  for (bound in c("conf_low", "conf_high")) {
    effects[[bound]] <- effects$estimate + qt(tail, effects$df) / qt(tail, before) * (effects[[bound]] - effects$estimate)
  }
  effects
}

# The fit as least squares on its weighted design, at the final coefficients.
working_regression <- function(fit) {
  mu <- fitted(fit)
  spread <- sqrt(family(fit)$variance(mu))
  weighted <- model.matrix(fit) * family(fit)$mu.eta(fit$linear.predictors) / spread
  lm(residuals ~ 0 + weighted, list(residuals = (fit$y - mu) / spread, weighted = weighted))
}

sandwich_of <- function(fit, cluster) {
  if (!requireNamespace("sandwich", quietly = TRUE)) stop("the robust variance needs R's package sandwich", call. = FALSE)
  working <- working_regression(fit)
  alone <- is.null(cluster) || !anyDuplicated(cluster)
  covariance <- if (alone) sandwich::vcovHC(working, "HC2") else sandwich::vcovCL(working, cluster, "HC2")
  if (!is.numeric(covariance) || !all(is.finite(covariance))) {
    stop("sandwich has no HC2 variance where the model fits a row or a cluster by itself", call. = FALSE)
  }
  unname(covariance)
}

# Each row's influence on the coefficients. Summed within clusters, its cross-product is the sandwich.
coefficient_influence <- function(fit, cluster) {
  working <- working_regression(fit)
  design <- model.matrix(working)
  basis <- qr.Q(working$qr)
  adjusted <- residuals(working)
  for (rows in split(seq_along(adjusted), or_else(cluster, seq_along(adjusted)))) {
    parts <- eigen(diag(length(rows)) - tcrossprod(basis[rows, , drop = FALSE]), symmetric = TRUE)
    roots <- ifelse(parts$values > 1e-8, 1 / sqrt(abs(parts$values)), 0)
    adjusted[rows] <- parts$vectors %*% (roots * crossprod(parts$vectors, adjusted[rows]))
  }
  (design * adjusted) %*% summary(working)$cov.unscaled
}

# Stretches posterior draws about their mean, by the symmetric root of the sandwich in the space where
# the model's covariance, at the posterior's dispersion, is the identity.
stretch_draws <- function(draws, regression, analysis) {
  fit <- fit_maximum_likelihood(regression$formula, regression$data, analysis, tight)
  design <- model.matrix(fit)
  own <- seq_len(ncol(design))
  variance <- outcome_variance(fitted(fit), mean(draws[, ncol(draws)]), analysis)
  root <- qr.R(qr(design * family(fit)$mu.eta(fit$linear.predictors) / sqrt(variance), tol = 0))
  parts <- eigen(root %*% sandwich_of(fit, regression$data$.cluster) %*% t(root), symmetric = TRUE)
  symmetric <- parts$vectors %*% (sqrt(pmax(parts$values, 0)) * t(parts$vectors))
  centre <- colMeans(draws[, own, drop = FALSE])
  draws[, own] <- t(centre + backsolve(root, symmetric %*% root %*% (t(draws[, own, drop = FALSE]) - centre)))
  draws
}
