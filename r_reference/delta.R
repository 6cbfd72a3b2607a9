# Maximum-likelihood G-computation with an analytic variance. A cell is a subgroup under an arm.

target_shares <- function(analysis) {
  weights <- or_else(analysis$weights, rep(1, nrow(analysis$target)))
  weights / rowsum(weights, analysis$groups)[analysis$groups]
}

# Each row's influence on the cells' means, as a member of the population that is averaged over.
target_influence <- function(predictions, analysis) {
  shares <- target_shares(analysis)
  means <- rowsum(predictions * shares, analysis$groups)
  do.call(cbind, lapply(seq_len(nrow(means)), function(group) {
    sweep(predictions, 2, means[group, ]) * shares * (analysis$groups == group)
  })) / sqrt(or_else(analysis$concentration, 1))
}

# Each target row's prediction under each arm, and each regression's gradient of the cells' means.
linearize.mean_outcome <- function(fits, regressions, analysis) {
  groups <- analysis$groups
  shares <- target_shares(analysis)
  arms <- length(analysis$arms)
  predictions <- matrix(0, length(shares), arms)
  gradients <- Map(function(fit, regression) {
    gradient <- matrix(0, max(groups) * arms, length(coef(fit)))
    for (arm in regression$arms) {
      rows <- under_arm(analysis, arm)
      design <- design_builder(regression)(rows)
      eta <- drop(design %*% coef(fit)) + offset_in(regression$formula, rows) * analysis$has_offset
      predictions[, arm] <<- family(fit)$linkinv(eta)
      gradient[seq(arm, nrow(gradient), arms), ] <- rowsum(design * shares * family(fit)$mu.eta(eta), groups)
    }
    gradient
  }, fits, regressions)
  list(means = as.vector(t(rowsum(predictions * shares, groups))), predictions = predictions, gradients = gradients,
       influence = target_influence(predictions, analysis))
}

# Ye, Bannick, Yi and Shao (2023), for a randomized trial that is its own target.
ye_covariance <- function(predictions, analysis) {
  y <- analysis$index$.outcome
  arm <- match(analysis$index[[analysis$treatment]], analysis$arms)
  shares <- tabulate(arm) / length(y)
  between <- cov(predictions)
  with_outcome <- sapply(seq_along(shares), function(own) cov(y[arm == own], predictions[arm == own, ]))
  residual <- tapply(y, arm, var) + diag(between) - 2 * diag(with_outcome)
  covariance <- diag(as.vector(residual) / shares) + with_outcome + t(with_outcome) - between
  residuals <- y - predictions[cbind(seq_along(y), arm)]
  for (rows in if (!is.null(analysis$strata)) split(seq_along(y), analysis$strata)) {
    scaled <- diag(as.vector(tapply(residuals[rows], arm[rows], mean)) / shares)
    covariance <- covariance - length(rows) / length(y) * scaled %*% (diag(shares) - tcrossprod(shares)) %*% scaled
  }
  covariance / length(y)
}

fit_influence.mean_outcome <- function(fit, regression, analysis) coefficient_influence(fit, regression$data$.cluster)

fits_sandwich.mean_outcome <- function(fits, regressions, analysis) sandwich_of(fits[[1]], regressions[[1]]$data$.cluster)

wald_table <- function(estimate, covariance, df, analysis) {
  half_width <- qt((1 + analysis$conf_level) / 2, df) * sqrt(diag(covariance))
  data.frame(estimate, variance = diag(covariance), conf_low = estimate - half_width, conf_high = estimate + half_width, df)
}

covariance_of_means <- function(linear, fits, regressions, analysis) {
  if (analysis$variance == "ye") return(ye_covariance(linear$predictions, analysis))
  uncertain <- !is.null(analysis$concentration)
  own <- analysis$own_target
  if (analysis$variance == "robust" && uncertain && !is.null(own)) {
    parts <- Map(function(fit, regression, gradient) {
      fit_influence(fit, regression, analysis) %*% t(gradient)
    }, fits, regressions, linear$gradients)
    rows <- match(unlist(lapply(regressions, function(r) rownames(r$data))), rownames(analysis$index))
    return(crossprod(rowsum(rbind(do.call(rbind, parts), linear$influence), c(own$index[rows], own$target))))
  }
  parts <- lapply(same_patients(regressions), function(at) {
    covariance <- if (analysis$variance == "robust") fits_sandwich(fits[at], regressions[at], analysis) else {
      as.matrix(Matrix::bdiag(lapply(fits[at], model_covariance, analysis)))
    }
    gradient <- do.call(cbind, linear$gradients[at])
    gradient %*% covariance %*% t(gradient)
  })
  Reduce(`+`, parts) + if (uncertain) crossprod(linear$influence) else 0
}

has_free_scale <- function(analysis) analysis$family %in% c("gaussian", "gamma")

# vcov(fit), but with the final coefficients' weights, where glm keeps those of the step before.
model_covariance.mean_outcome <- function(fit, analysis) {
  working <- summary(working_regression(fit))
  working$cov.unscaled * if (has_free_scale(analysis)) working$sigma^2 else 1
}

delta_gcomp <- function(analysis) {
  regressions <- regressions_of(analysis)
  fits <- lapply(regressions, fit_regression, analysis, tight)
  linear <- linearize(fits, regressions, analysis)
  of_means <- covariance_of_means(linear, fits, regressions, analysis)
  jacobian <- contrast_slopes(linear$means, analysis)
  covariance <- jacobian %*% of_means %*% t(jacobian)
  df <- cluster_df(analysis)
  if (is.null(analysis$cluster) && analysis$variance != "ye" && has_free_scale(analysis)) {
    df <- sum(sapply(fits, df.residual))
  }
  effects <- wald_table(drop(contrast_means(rbind(linear$means), analysis)), covariance, df, analysis)
  list(effects = effects, covariance = covariance, plug_in = linear$means, plug_in_covariance = of_means)
}
