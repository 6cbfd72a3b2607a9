# Stage one: the Bayesian outcome model, by rstanarm, with the paper's settings.

stan_family <- function(analysis) {
  switch(analysis$family,
         "binomial" = binomial(analysis$link), "gaussian" = gaussian(), "poisson" = poisson(),
         "negative-binomial" = rstanarm::neg_binomial_2(), "gamma" = Gamma("log"))
}

or_else <- function(value, default) if (is.null(value)) default else value

rstanarm_prior <- function(prior) {
  with(prior, switch(distribution,
    normal = rstanarm::normal(location, prior$scale, autoscale),
    student_t = rstanarm::student_t(df, location, prior$scale, autoscale),
    cauchy = rstanarm::cauchy(location, prior$scale, autoscale),
    laplace = rstanarm::laplace(location, prior$scale, autoscale),
    exponential = rstanarm::exponential(1 / or_else(prior$scale, 1), autoscale)))
}

# The design without its intercept, and the prior that the user chose for each of its columns.
chosen_priors <- function(regression, analysis) {
  priors <- analysis$priors
  frame <- model.frame(regression$formula, regression$data, drop.unused.levels = TRUE)
  design <- model.matrix(regression$formula, frame)
  term <- attr(design, "assign")
  design <- design[, term > 0, drop = FALSE]
  if (all(term == 0)) return(list(design = design, priors = list()))
  in_term <- attr(terms(regression$formula), "factors") > 0
  modifies <- colSums(in_term) > 1 & colSums(in_term & reads_treatment(regression$formula, analysis)) > 0
  default <- or_else(priors[["prior"]], list(distribution = "normal", location = 0, autoscale = TRUE))
  list(design = design, priors = Map(function(name, is_interaction) {
    or_else(priors$coefficients[[name]], or_else(if (is_interaction) priors$interactions, default))
  }, colnames(design), modifies[term[term > 0]]))
}

# rstanarm takes one distribution and one autoscale switch for all coefficients. Where they differ,
# the scales are worked out here, and normal and Cauchy priors become Student's t.
coefficient_prior <- function(regression, analysis) {
  columns <- chosen_priors(regression, analysis)
  chosen <- columns$priors
  if (!length(chosen)) return(NULL)
  if (length(unique(chosen)) == 1) return(rstanarm_prior(chosen[[1]]))

  field <- function(name, default) unname(sapply(chosen, function(prior) or_else(prior[[name]], default)))
  outcome_sd <- if (analysis$family == "gaussian") sd(regression$data$.outcome) else 1
  scale <- field("scale", 2.5) * ifelse(field("autoscale"), outcome_sd / apply(columns$design, 2, sd), 1)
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

# Two chains with 2000 warm-up iterations, thinned by 4: at M = 1000, the paper's 4000 iterations.
fit_outcome_model <- function(analysis) {
  per_chain <- ceiling(max(analysis$M, 1000) / 2)
  regressions <- regressions_of(analysis)
  Map(function(regression, seed) {
    settings <- list(chains = 2, warmup = 2000, iter = 2000 + 4 * per_chain, thin = 4, seed = seed, cores = 1, refresh = 0)
    regression$kept <- ((seq_len(analysis$M) - 1) * 2 * per_chain) %/% analysis$M + 1
    if (is_survival(analysis)) {
      if (!analysis$family %in% c("piecewise", "exponential")) stop("rstanarm cannot fit the ", analysis$family, " family")
      regression <- fit_piecewise(regression, analysis, settings)
      return(with_survival_draws(regression, apply(regression$chains, 3, c)[regression$kept, , drop = FALSE], analysis))
    }
    settings <- c(list(formula = regression$formula, data = quote(regression$data), family = stan_family(analysis)),
                  settings, prior_arguments(regression, analysis))
    regression$fit <- do.call(rstanarm::stan_glm, settings)
    # It returns a bare list if a chain cannot start, as under the probit link from far in a tail.
    if (!inherits(regression$fit, "stanreg")) regression$fit <- do.call(rstanarm::stan_glm, c(settings, init_r = 0.1))
    if (!inherits(regression$fit, "stanreg")) stop("rstanarm's chains could not start")
    if (analysis$variance == "robust") {
      regression$stretched <- stretch_draws(as.matrix(regression$fit)[regression$kept, , drop = FALSE], regression, analysis)
    }
    regression
  }, regressions, sample.int(.Machine$integer.max, length(regressions)))
}

# For each arm, a matrix with a row a draw and a column a target row. `predict` is posterior_predict
# for outcomes, or posterior_epred for their means.
predict_arms <- function(model, analysis, predict) {
  unlist(lapply(model, function(regression) {
    stacked <- do.call(rbind, lapply(regression$arms, under_arm, analysis = analysis))
    offset <- offset_in(regression$formula, stacked) * analysis$has_offset
    values <- if (is.null(regression$stretched)) {
      predict(regression$fit, newdata = stacked, offset = offset)[regression$kept, , drop = FALSE]
    } else {
      predict_stretched(regression, analysis, stacked, offset, identical(predict, rstanarm::posterior_predict))
    }
    arm <- rep(regression$arms, each = nrow(analysis$target))
    lapply(regression$arms, function(own) values[, arm == own, drop = FALSE])
  }), recursive = FALSE)
}

# rstanarm predicts only from its own draws.
predict_stretched <- function(regression, analysis, rows, offset, outcomes) {
  draws <- regression$stretched
  design <- design_builder(regression)(rows)
  means <- inverse_link(t(tcrossprod(design, draws[, seq_len(ncol(design)), drop = FALSE]) + offset), analysis)
  if (outcomes) means[] <- draw_outcomes(analysis$family, means, draws[, ncol(draws)])
  means
}

# For each arm, the draws of the dispersion: the last parameter, in a family that has one.
dispersions <- function(model) {
  unlist(lapply(model, function(regression) {
    draws <- as.matrix(regression$fit)
    rep(list(draws[regression$kept, ncol(draws)]), length(regression$arms))
  }), recursive = FALSE)
}

# The marginal means of each posterior draw, with no outcome simulated.
marginal_means <- function(model, analysis) {
  if (is_survival(analysis)) return(posterior_curves(model, analysis))
  average_draws(predict_arms(model, analysis, rstanarm::posterior_epred), analysis)
}

average_draws <- function(means, analysis) {
  do.call(rbind, lapply(seq_len(analysis$M), function(m) {
    average_over_target(lapply(means, function(arm) arm[m, ]), analysis)
  }))
}
