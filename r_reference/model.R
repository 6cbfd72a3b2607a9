# Stage one: the Bayesian outcome model, by rstanarm, with the paper's settings.

stan_family <- function(analysis) {
  switch(analysis$family,
         "binomial" = binomial(analysis$link), "gaussian" = gaussian(), "poisson" = poisson(),
         "negative-binomial" = rstanarm::neg_binomial_2(), "gamma" = Gamma("log"))
}

rstanarm_prior <- function(prior) {
  with(prior, switch(distribution,
    normal = rstanarm::normal(location, prior$scale, autoscale),
    student_t = rstanarm::student_t(df, location, prior$scale, autoscale),
    cauchy = rstanarm::cauchy(location, prior$scale, autoscale),
    laplace = rstanarm::laplace(location, prior$scale, autoscale),
    exponential = rstanarm::exponential(1 / or_else(prior$scale, 1), autoscale)))
}

# The design without its intercept. For each of its columns: the prior that the user chose or else
# the default, whether it is the default, and the spread by which autoscaling divides it.
chosen_priors <- function(regression, analysis) {
  priors <- analysis$priors
  frame <- model.frame(regression$formula, regression$data, drop.unused.levels = TRUE)
  design <- model.matrix(regression$formula, frame)
  term <- attr(design, "assign")
  design <- design[, term > 0, drop = FALSE]
  if (all(term == 0)) return(list(design = design, priors = list(), is_default = logical(), is_qr = logical(), spreads = numeric()))
  in_term <- attr(terms(regression$formula), "factors") > 0
  modifies <- colSums(in_term) > 1 & colSums(in_term & reads_treatment(regression$formula, analysis)) > 0
  given <- Map(function(name, is_interaction) {
    or_else(priors$coefficients[[name]], or_else(if (is_interaction) priors$interactions, priors[["prior"]]))
  }, colnames(design), modifies[term[term > 0]])
  is_default <- vapply(given, is.null, NA)
  is_qr <- is_default & analysis$prior_scaling == "qr"
  list(design = design, priors = lapply(given, or_else, list(distribution = "normal", location = 0, autoscale = TRUE)),
       is_default = is_default, is_qr = is_qr, spreads = ifelse(is_qr, 1, apply(design, 2, sd)))
}

# The matrix that turns the slopes into the quantities that have those priors. Under QR scaling they
# are the linear predictor's coordinates along the default columns, orthonormalized to an SD of one.
prior_rotation <- function(regression, analysis) {
  columns <- chosen_priors(regression, analysis)
  rotation <- diag(ncol(columns$design))
  if (any(columns$is_qr)) {
    centred <- scale(columns$design, center = has_intercept(regression), scale = FALSE)
    axes <- qr.Q(qr(centred[, columns$is_qr, drop = FALSE], tol = 0))
    rotation[columns$is_qr, ] <- crossprod(axes, centred) / sqrt(nrow(centred) - 1)
  }
  rotation
}

has_intercept <- function(regression) attr(terms(regression$formula), "intercept") == 1

# rstanarm takes one distribution and one autoscale switch for all coefficients. Where they differ,
# the scales are worked out here, and normal and Cauchy priors become Student's t.
coefficient_prior <- function(regression, analysis) {
  columns <- chosen_priors(regression, analysis)
  chosen <- columns$priors
  if (!length(chosen)) return(NULL)
  if (length(unique(chosen)) == 1 && !any(columns$is_qr)) return(rstanarm_prior(chosen[[1]]))

  field <- function(name, default) unname(sapply(chosen, function(prior) or_else(prior[[name]], default)))
  outcome_sd <- if (analysis$family == "gaussian") sd(regression$data$.outcome) else 1
  scale <- field("scale", 2.5) * ifelse(field("autoscale"), outcome_sd / columns$spreads, 1)
  kinds <- field("distribution")
  if (all(kinds == "normal")) return(rstanarm::normal(field("location"), scale))
  if (all(kinds == "laplace")) return(rstanarm::laplace(field("location"), scale))
  if (any(kinds == "laplace")) stop("rstanarm cannot mix laplace with other priors")
  rstanarm::student_t(ifelse(kinds == "normal", 1e8, field("df", 1)), field("location"), scale)
}

# Only priors that the user set are passed, so that the defaults are rstanarm's own.
prior_arguments <- function(regression, analysis) {
  priors <- analysis$priors
  intercept <- or_else(priors$coefficients[["(Intercept)"]], priors$intercept)
  arguments <- list()
  if (length(c(priors[["prior"]], priors$interactions, priors$coefficients))) {
    arguments$prior <- coefficient_prior(regression, analysis)
  }
  if (!is.null(intercept)) arguments$prior_intercept <- rstanarm_prior(intercept)
  if (!is.null(priors$aux)) arguments$prior_aux <- rstanarm_prior(priors$aux)
  arguments
}

stan_glm_started <- function(arguments) {
  fit <- do.call(rstanarm::stan_glm, arguments)
  # It returns a bare list if a chain cannot start, as under the probit link from far in a tail.
  if (!inherits(fit, "stanreg")) fit <- do.call(rstanarm::stan_glm, c(arguments, init_r = 0.1))
  if (!inherits(fit, "stanreg")) stop("rstanarm's chains could not start")
  fit
}

# Chains are (iterations, chains, parameters). This multiplies some parameters by a matrix.
transform_chains <- function(chains, parameters, matrix) {
  chains[, , parameters] <- tcrossprod(array(chains[, , parameters], c(prod(dim(chains)[1:2]), length(parameters))), matrix)
  chains
}

posterior_draws <- function(regression) apply(regression$chains, 3, c)

# rstanarm's QR = TRUE needs several columns, and would rotate the user's own priors too. Without it,
# the same model is fitted to columns that are rotated here.
fit_rotated <- function(regression, analysis, settings) {
  design <- chosen_priors(regression, analysis)$design
  back <- solve(prior_rotation(regression, analysis), tol = 0)
  rows <- data.frame(unname(design %*% back))
  names(rows) <- paste0("column", seq_along(rows))
  formula <- reformulate(names(rows), "y", intercept = has_intercept(regression))
  rows$y <- regression$data$.outcome
  offset <- offset_in(regression$formula, regression$data)
  if (any(offset != 0)) settings$offset <- offset
  settings$prior <- coefficient_prior(regression, analysis)
  regression$fit <- stan_glm_started(c(list(formula = formula, data = rows), settings))
  slopes <- seq_len(ncol(design)) + has_intercept(regression)
  regression$chains <- transform_chains(as.array(regression$fit), slopes, back)
  dimnames(regression$chains)[[3]][slopes] <- colnames(design)
  regression$own_draws <- posterior_draws(regression)[regression$kept, , drop = FALSE]
  regression
}

fit_glm <- function(regression, analysis, settings) {
  settings <- c(list(family = stan_family(analysis)), settings, prior_arguments(regression, analysis))
  is_qr <- chosen_priors(regression, analysis)$is_qr
  if (any(is_qr)) {
    if (!all(is_qr) || length(is_qr) == 1) return(fit_rotated(regression, analysis, settings))
    settings[["prior"]] <- NULL
    settings$QR <- TRUE
  }
  regression$fit <- stan_glm_started(c(list(formula = regression$formula, data = regression$data), settings))
  regression$chains <- as.array(regression$fit)
  regression
}

sample_regression.mean_outcome <- function(regression, analysis, settings) {
  regression <- fit_glm(regression, analysis, settings)
  if (analysis$variance == "robust") {
    regression$own_draws <- stretch_draws(posterior_draws(regression)[regression$kept, , drop = FALSE], regression, analysis)
  }
  regression
}

# Two chains with 2000 warm-up iterations, thinned by 4: at M = 1000, the paper's 4000 iterations.
fit_outcome_model <- function(analysis) {
  per_chain <- ceiling(max(analysis$M, 1000) / 2)
  regressions <- regressions_of(analysis)
  model <- Map(function(regression, seed) {
    settings <- list(chains = 2, warmup = 2000, iter = 2000 + 4 * per_chain, thin = 4, seed = seed, cores = 1, refresh = 0)
    regression$kept <- ((seq_len(analysis$M) - 1) * 2 * per_chain) %/% analysis$M + 1
    sample_regression(regression, analysis, settings)
  }, regressions, sample.int(.Machine$integer.max, length(regressions)))
  if (inherits(analysis, "baseline_outcome")) with_used_draws(model, analysis) else model
}

# For each arm, a matrix with a row for each draw and a column for each target row. `predict` is posterior_predict
# for outcomes, or posterior_epred for their means.
predict_arms <- function(model, analysis, predict) {
  unlist(lapply(model, function(regression) {
    stacked <- do.call(rbind, lapply(regression$arms, under_arm, analysis = analysis))
    offset <- offset_in(regression$formula, stacked) * analysis$has_offset
    values <- if (is.null(regression$own_draws)) {
      predict(regression$fit, newdata = stacked, offset = offset)[regression$kept, , drop = FALSE]
    } else {
      predict_from_draws(regression, analysis, stacked, offset, identical(predict, rstanarm::posterior_predict))
    }
    arm <- rep(regression$arms, each = nrow(analysis$target))
    lapply(regression$arms, function(own) values[, arm == own, drop = FALSE])
  }), recursive = FALSE)
}

# For draws that were stretched or rotated, since rstanarm predicts only from those of its fit.
predict_from_draws <- function(regression, analysis, rows, offset, outcomes) {
  draws <- regression$own_draws
  design <- design_builder(regression)(rows)
  means <- inverse_link(t(tcrossprod(design, draws[, seq_len(ncol(design)), drop = FALSE]) + offset), analysis)
  if (outcomes) means[] <- draw_outcomes(analysis$family, means, draws[, ncol(draws)])
  means
}

# For each arm, the draws of the dispersion: the last parameter, in a family that has one.
dispersions <- function(model) {
  unlist(lapply(model, function(regression) {
    draws <- posterior_draws(regression)
    rep(list(draws[regression$kept, ncol(draws)]), length(regression$arms))
  }), recursive = FALSE)
}

# The marginal means of each posterior draw, with no outcome simulated.
marginal_means.mean_outcome <- function(model, analysis) {
  average_draws(predict_arms(model, analysis, rstanarm::posterior_epred), analysis)
}

average_draws <- function(means, analysis) {
  do.call(rbind, lapply(seq_len(analysis$M), function(m) {
    average_over_target(lapply(means, function(arm) arm[m, ]), analysis)
  }))
}
