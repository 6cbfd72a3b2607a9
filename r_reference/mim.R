# Multiple imputation marginalization, and Bayesian G-computation, from the four stages.
#
#   for (file in list.files("r_reference", "[.]R$", full.names = TRUE)) source(file)
#   mim(specify_analysis(y ~ trt * (x1 + x2), index, "trt", target))$effects

mim <- function(analysis, model = fit_outcome_model(analysis)) {
  set.seed(analysis$seed)
  force(model)
  syntheses <- synthesize(model, analysis)
  analyses <- analyze(syntheses, analysis)
  list(effects = with_cluster_df(pool(analyses, analysis$pooling, analysis$conf_level), analysis),
       covariance = pooled_covariance(analyses), analyses = analyses, syntheses = syntheses, model = model)
}

bayes_gcomp <- function(analysis, model = fit_outcome_model(analysis)) {
  set.seed(analysis$seed)
  force(model)
  means <- marginal_means(model, analysis)
  draws <- contrast_means(means, analysis)
  list(effects = with_cluster_df(summarize_draws(draws, analysis$conf_level, type = 7), analysis),
       covariance = cov(draws), draws = draws, means = means, model = model)
}
