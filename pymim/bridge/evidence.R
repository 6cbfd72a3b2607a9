# R's side of the exact checks. R draws the shared randomness, and Python repeats each step on it.

shared_syntheses <- 10
shared_resamples <- 40
shared_target_rows <- 2000
# glm's default tolerance leaves its variance good to only six digits.
tight <- glm.control(epsilon = 1e-14, maxit = 100)

designs <- function(analysis, rows = shared_target_rows) {
  lapply(regressions_of(analysis), function(regression) {
    frame <- model.frame(regression$formula, regression$data, drop.unused.levels = TRUE)
    right <- delete.response(terms(frame))
    index <- model.matrix(right, frame)
    target <- lapply(regression$arms, function(arm) {
      new <- model.frame(right, under_arm(analysis, arm), xlev = .getXlevels(terms(frame), frame))
      head(model.matrix(right, new, attr(index, "contrasts")), rows)
    })
    list(names = colnames(index), index = index, target = do.call(rbind, target))
  })
}

prior_table <- function(regression) {
  parts <- rstanarm::prior_summary(regression$fit)[c("prior_intercept", "prior", "prior_aux")]
  gather <- function(read) unlist(lapply(Filter(Negate(is.null), parts), read), use.names = FALSE)
  list(location = gather(function(p) or_else(p$location, 0)),
       scale = gather(function(p) or_else(p$adjusted_scale, or_else(p$scale, 1 / p$rate))))
}

bootstrap_evidence <- function(analysis) {
  analysis$resamples <- shared_resamples
  analysis$concentration <- NULL
  tryCatch(suppressWarnings({
    result <- bootstrap_gcomp(analysis, tight)
    list(coefficients = unlist(lapply(result$fits, coef), use.names = FALSE),
         plug_in = contrast_means(rbind(result$plug_in), analysis),
         indices = boot::boot.array(result$boot, indices = TRUE), succeeded = result$succeeded,
         draws = result$draws, effects = result$effects)
  }), error = function(condition) NULL)
}

mim_evidence <- function(analysis, result) {
  datasets <- lapply(seq_len(min(shared_syntheses, analysis$M)), result$syntheses)
  variates <- pooling_variates(analysis$M, 2000)
  methods <- c("rules", "normal", "satterthwaite", if (analysis$M >= 5) "simulation")
  list(outcomes = lapply(datasets, function(groups) unname(lapply(groups, function(dataset) dataset$y))),
       analyses = suppressWarnings(analyze(function(m) datasets[[m]], analysis, length(datasets), tight)),
       variates = variates,
       pooled = sapply(methods, function(method) pool(result$analyses, method, analysis$conf_level, variates), simplify = FALSE))
}

gather_evidence <- function(analysis, result, request) {
  evidence <- list(designs = designs(analysis), bootstrap = bootstrap_evidence(analysis))
  if (request$method == "bootstrap") return(evidence)
  evidence$priors <- lapply(result$model, prior_table)
  unweighted <- modifyList(analysis, list(concentration = NULL))
  evidence$effect_draws <- contrast_means(marginal_means(result$model, unweighted), analysis)
  c(evidence, if (request$method == "mim") list(mim = mim_evidence(analysis, result)))
}
