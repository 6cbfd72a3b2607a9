# Stage two: synthetic data sets. Both designs return a function of m, which gives synthesis m as a
# data frame of arm and y for each subgroup.

synthesize.mean_outcome <- function(model, analysis) {
  design <- if (analysis$synthesis == "fixed") fixed_syntheses else resampled_syntheses
  design(model, analysis, subgroup_rows(analysis))
}

subgroup_rows <- function(analysis) split(seq_len(nrow(analysis$target)), analysis$groups)

stack_arms <- function(outcomes) {
  data.frame(arm = gl(length(outcomes), length(outcomes[[1]])), y = unlist(outcomes, use.names = FALSE))
}

# The paper's design: every target row appears once in each arm.
fixed_syntheses <- function(model, analysis, members) {
  outcomes <- predict_arms(model, analysis, rstanarm::posterior_predict)
  function(m) lapply(members, function(rows) stack_arms(lapply(outcomes, function(y) y[m, rows])))
}

draw_outcomes <- function(family, mean, aux) {
  count <- length(mean)
  switch(family,
         "binomial" = rbinom(count, 1, mean), "gaussian" = rnorm(count, mean, aux),
         "poisson" = rpois(count, mean), "negative-binomial" = rnbinom(count, size = aux, mu = mean),
         "gamma" = rgamma(count, shape = aux, rate = aux / mean))
}

# Each arm of each synthesis draws its own rows, with replacement, and then their outcomes.
resampled_syntheses <- function(model, analysis, members) {
  means <- predict_arms(model, analysis, rstanarm::posterior_epred)
  aux <- dispersions(model)
  function(m) {
    weights <- target_weights(analysis)
    lapply(members, function(rows) {
      stack_arms(Map(function(mean, dispersion) {
        drawn <- rows[sample.int(length(rows), analysis$size, replace = TRUE, prob = weights[rows])]
        draw_outcomes(analysis$family, mean[m, drawn], dispersion[m])
      }, means, aux))
    })
  }
}
