# R's check of what stan_glm cannot fit: imputed or mismeasured covariates, joint outcomes, most survival
# families, and Laplace priors mixed with others.
# R works out the log posterior at Python's draws, and runs the later stages on them.

# Missing values take observed values in turn. Prior scales, levels and knots are learnt from such rows.
filled <- function(rows) {
  rows[] <- lapply(rows, function(column) {
    donors <- which(!is.na(column))
    absent <- sum(is.na(column))
    turns <- floor((seq_len(absent) - 1) * ((length(donors) - 1) / max(absent - 1, 1)))
    if (absent > 1) turns[absent] <- length(donors) - 1
    replace(column, is.na(column), column[donors[turns + 1]])
  })
  rows
}

# An outcome, as evidence.R describes it. `draws` holds a matrix for each of its regressions.
given_outcome <- function(analysis, draws, target_imputed) {
  regressions <- Map(function(regression, own) {
    regression$data <- filled(regression$data)
    used <- if (analysis$variance == "robust") stretch_draws(own, regression, analysis) else own
    c(regression, list(draws = own, used = used, design_of = design_builder(regression)))
  }, regressions_of(analysis), draws)
  arms <- unlist(lapply(regressions, function(regression) lapply(regression$arms, function(arm) {
    rows <- under_arm(analysis, arm)
    offset <- offset_in(regression$formula, rows) * analysis$has_offset
    design <- if (is.null(target_imputed)) regression$design_of(rows)
    means <- lapply(seq_len(analysis$M), function(m) {
      own <- or_else(design, regression$design_of(completed(rows, target_imputed, m)))
      inverse_link(linear_predictor(own, regression$used[m, ]) + offset, analysis)
    })
    list(means = do.call(rbind, means), aux = regression$draws[, ncol(regression$draws)])
  })), recursive = FALSE)
  list(analysis = analysis, regressions = regressions, means = lapply(arms, `[[`, "means"),
       aux = lapply(arms, `[[`, "aux"))
}

# The log posterior ----

joint_likelihood <- function(outcomes, m, correlation) {
  binary <- vapply(outcomes, function(outcome) outcome$analysis$family == "binomial", NA)
  by_regression <- vapply(seq_along(outcomes[[1]]$regressions), function(at) {
    gather <- function(read) sapply(outcomes, function(outcome) read(outcome$regressions[[at]], outcome$analysis))
    means <- gather(function(r, analysis) {
      inverse_link(linear_predictor(r$design_of(r$data), r$draws[m, ]) + offset_in(r$formula, r$data), analysis)
    })
    sigma <- ifelse(binary, NA, gather(function(r, analysis) r$draws[m, ncol(r$draws)]))
    copula_likelihood(gather(function(r, analysis) r$data$.outcome), means, sigma, correlation)
  }, 0)
  sum(by_regression) + log_correlation_prior(correlation[order(binary), order(binary)])
}

# `fitted` are the positions, among the trial's rows, of those that have an outcome.
incomplete_likelihood <- function(outcome, m, imputed, fitted) {
  analysis <- outcome$analysis
  imputation_density(imputed, m, function(rows, parent) {
    density <- numeric(nrow(rows))
    in_index <- match(parent, fitted)
    for (regression in outcome$regressions) {
      own <- which(!is.na(in_index) & rows[[analysis$treatment]] %in% analysis$arms[regression$arms])
      data <- analysis$index[in_index[own], , drop = FALSE]
      shared <- intersect(names(rows), names(data))
      data[shared] <- rows[own, shared, drop = FALSE]
      draw <- regression$draws[m, ]
      eta <- linear_predictor(regression$design_of(data), draw) + offset_in(regression$formula, data)
      density[own] <- outcome_density(data$.outcome, eta, draw[length(draw)], analysis)
    }
    density
  })
}

given_log_posterior <- function(outcomes, request) {
  total <- function(density) {
    Reduce(`+`, unlist(lapply(outcomes, function(outcome) lapply(outcome$regressions, function(r) {
      density(r, outcome$analysis, as_points(r$draws[request$checked, , drop = FALSE], outcome$analysis))
    })), recursive = FALSE))
  }
  if (length(outcomes) == 1 && is.null(request$imputed)) return(total(log_posterior))
  total(log_prior) + vapply(request$checked, function(m) {
    if (length(outcomes) > 1) return(joint_likelihood(outcomes, m, request$correlation[m, , ]))
    incomplete_likelihood(outcomes[[1]], m, request$imputed, request$fitted)
  }, 0)
}

# The later stages ----

# As `synthesize` gives them. With several outcomes, y has a column for each.
given_syntheses <- function(outcomes, correlation) {
  analysis <- outcomes[[1]]$analysis
  members <- split(seq_len(nrow(analysis$target)), analysis$groups)
  function(m) {
    weights <- target_weights(analysis)
    lapply(members, function(rows) {
      y <- lapply(seq_along(analysis$arms), function(arm) {
        if (analysis$synthesis != "fixed") {
          rows <- rows[sample.int(length(rows), analysis$size, replace = TRUE, prob = weights[rows])]
        }
        means <- lapply(outcomes, function(outcome) outcome$means[[arm]][m, rows])
        aux <- lapply(outcomes, function(outcome) outcome$aux[[arm]][m])
        if (length(outcomes) == 1) return(draw_outcomes(analysis$family, means[[1]], aux[[1]]))
        normal <- matrix(rnorm(length(outcomes) * length(rows)), length(outcomes))
        t(copula_outcomes(outcomes, means, aux, normal, correlation[m, , ]))
      })
      if (length(outcomes) == 1) stack_arms(y) else list(arm = gl(length(y), nrow(y[[1]])), y = do.call(rbind, y))
    })
  }
}

# A regression for each outcome, tied by the sandwich of their stacked scores.
joint_second_stage <- function(dataset, analyses, control) {
  arms <- nlevels(dataset$arm)
  fits <- lapply(seq_along(analyses), function(at) {
    y <- dataset$y[, at]
    link <- make.link(scale_link(analyses[[at]]$scale))
    fit <- glm(y ~ dataset$arm, gaussian(link), start = c(link$linkfun(mean(y)), rep(0, arms - 1)), control = control)
    scores <- model.matrix(fit) * residuals(fit, "working") * weights(fit, "working")
    list(estimate = rbind(coef(fit)[-1]), influence = (scores %*% summary(fit)$cov.unscaled)[, -1, drop = FALSE],
         means = rbind(link$linkinv(coef(fit)[1] + c(0, coef(fit)[-1]))))
  })
  gather <- function(name) interleave(lapply(fits, `[[`, name))
  rows <- nrow(dataset$y) / arms
  list(estimate = gather("estimate"), covariance = crossprod(gather("influence")) * rows / (rows - 1),
       means = gather("means"))
}

job_given_draws <- function(request) {
  analyses <- lapply(request$outcomes, build_analysis)
  c(list(checksums = checksums(request$outcomes[[1]])), run_on_given_draws(analyses[[1]], analyses, request))
}

# `analyses` has one for each outcome, and `analysis` is the first.
run_on_given_draws <- function(analysis, analyses, request) UseMethod("run_on_given_draws")

run_on_given_draws.mean_outcome <- function(analysis, analyses, request) {
  complete <- is.null(request$imputed) && is.null(request$target_imputed)
  evidence <- list(bootstrap = if (complete) bootstrap_evidence(analyses))
  if (request$method == "bootstrap_gcomp") {
    evidence$designs <- unlist(lapply(analyses, designs), recursive = FALSE)
    return(c(result_fields(bootstrap_outcomes(analyses), NULL, analysis), list(evidence = evidence)))
  }

  set.seed(analysis$seed)
  outcomes <- Map(given_outcome, analyses, request$draws, list(request$target_imputed))
  for (outcome in outcomes) {
    shown <- outcome$analysis
    shown$target <- filled(shown$target)
    evidence$designs <- c(evidence$designs, designs(shown, regressions = outcome$regressions))
    evidence$priors <- c(evidence$priors, lapply(outcome$regressions, scaled_prior_table, outcome$analysis))
  }
  evidence$log_posterior <- given_log_posterior(outcomes, request)
  if (!is.null(request$chains)) {
    evidence$walks <- Map(walk_evidence, outcomes[[1]]$regressions, list(analysis), request$chains)
  }
  if (!is.null(request$target_imputed$table)) {
    evidence$target_log_posterior <- sapply(request$checked, imputation_density, imputed = request$target_imputed)
  }
  evidence$expected <- expected_means(outcomes)
  evidence$effect_draws <- contrast_outcomes(evidence$expected, outcomes)
  # Each outcome of a draw must meet the same reweighted target.
  seed <- sample.int(.Machine$integer.max, 1)
  means <- interleave(lapply(outcomes, function(outcome) {
    set.seed(seed)
    average_draws(outcome$means, analysis)
  }))
  draws <- contrast_outcomes(means, outcomes)
  result <- list(effects = summarize_draws(draws, analysis$conf_level, type = 7), draws = draws, means = means)
  if (request$method == "mim") {
    stage <- if (length(outcomes) == 1) second_stage else function(dataset, one, control) joint_second_stage(dataset, analyses, control)
    analyse <- function(syntheses, M, control) analyze(syntheses, analysis, M, control, stage)
    result$syntheses <- given_syntheses(outcomes, request$correlation)
    result$analyses <- analyse(result$syntheses, analysis$M, glm.control())
    result$effects <- pool(result$analyses, analysis$pooling, analysis$conf_level)
    result$covariance <- pooled_covariance(result$analyses)
    evidence$mim <- mim_evidence(outcomes, result, analyse, request$correlation)
  }
  result$effects <- with_cluster_df(result$effects, analysis)
  c(result_fields(result, request$outcomes[[1]]$published, analysis), list(evidence = evidence))
}
