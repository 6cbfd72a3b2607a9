# A formula with s(), fitted by rstanarm on mgcv's basis. gamm4 is needed only for random effects.

# mgcv takes a number in `by` for a varying coefficient, so each `by` gets a column of factors.
with_factor_by <- function(formula) {
  by <- list()
  rewrite <- function(node) {
    if (!is.call(node)) return(node)
    if (!identical(node[[1]], as.name("s"))) return(as.call(lapply(as.list(node), rewrite)))
    if (!is.null(node$by)) {
      name <- paste0(".by", length(by) + 1)
      by[[name]] <<- node$by
      node$by <- as.name(name)
    }
    node
  }
  formula[[2]] <- as.name(".outcome")
  formula[[3]] <- rewrite(formula[[3]])
  list(formula = formula, by = by)
}

job_smooth <- function(request) {
  analysis <- build_analysis(request)
  model <- with_factor_by(build_formula(request$formula))
  completed <- function(frame) {
    for (name in names(model$by)) {
      labels <- function(rows) as.character(eval(model$by[[name]], rows, environment(model$formula)))
      frame[[name]] <- factor(labels(frame), sort(unique(labels(analysis$index))))
    }
    frame
  }
  family <- switch(analysis$family, binomial = binomial, gaussian = gaussian, poisson = poisson,
                   gamma = Gamma, "negative-binomial" = rstanarm::neg_binomial_2)
  parametric <- model.matrix(mgcv::interpret.gam(model$formula)$pf, completed(analysis$index))
  fit <- rstanarm::stan_gamm4(
    model$formula, family = do.call(family, list(link = analysis$link)), data = completed(analysis$index),
    prior_smooth = rstanarm::exponential(autoscale = TRUE), QR = analysis$prior_scaling == "qr" && ncol(parametric) > 2,
    chains = 2, cores = 1, warmup = 500,
    iter = 500 + ceiling(analysis$M / 2), seed = analysis$seed, refresh = 0)
  set.seed(analysis$seed)
  means <- lapply(seq_along(analysis$arms), function(arm) {
    rows <- analysis$target
    rows[[analysis$treatment]] <- rep(analysis$arms[arm], nrow(rows))
    rstanarm::posterior_epred(fit, newdata = completed(rows))
  })
  list(draws = contrast_means(average_draws(means, analysis), analysis), checksums = checksums(request))
}
