# R's side of the checks of model averaging. `likelihoods` has a (draws, rows) matrix for each model.

job_averaging <- function(request) {
  elpd <- sapply(request$likelihoods, function(rows) {
    suppressWarnings(loo::loo(rows, r_eff = rep(1, ncol(rows))))$pointwise[, "elpd_loo"]
  })
  weights <- as.vector(loo::stacking_weights(elpd, optim_control = list(reltol = 1e-12)))
  answer <- list(elpd = elpd, weights = weights)
  if (is.null(request$estimates)) return(answer)
  c(answer, list(pooled = pool(request[c("estimates", "variances")], "rules", 0.95)))
}
