# R's side of the exact checks. R draws the shared randomness, and Python repeats each step on it.
#
# An "outcome" here is a list: its `analysis`, its `regressions`, and for each arm its conditional
# `means` (a row for each draw, a column for each target row) and the draws of its dispersion, `aux`.

shared_syntheses <- 10
shared_resamples <- 40
shared_target_rows <- 2000
shared_outcome_rows <- 100
shared_walk <- 100

with_fixed_target <- function(analysis) modifyList(analysis, list(concentration = NULL))

designs <- function(analysis, rows = shared_target_rows, regressions = regressions_of(analysis)) {
  lapply(regressions, function(regression) {
    design_of <- design_builder(regression)
    index <- design_of(regression$data)
    target <- lapply(regression$arms, function(arm) head(design_of(under_arm(analysis, arm)), rows))
    list(names = colnames(index), index = index, target = do.call(rbind, target))
  })
}

# The posterior ----

prior_table <- function(regression, analysis) {
  parts <- rstanarm::prior_summary(regression$fit)[c("prior_intercept", "prior", "prior_aux")]
  gather <- function(read) unlist(lapply(Filter(Negate(is.null), parts), read), use.names = FALSE)
  list(location = gather(function(p) or_else(p$location, 0)),
       scale = gather(function(p) or_else(p$adjusted_scale, or_else(p$scale, 1 / p$rate))),
       inflation = largest_inflation(regression, analysis))
}

# At each draw. Stan's own figure is for auxiliary variables unless the coefficients' priors are
# normal, so otherwise rstanarm's log likelihood is added to R's prior densities.
stan_log_posterior <- function(regression, analysis) {
  fit <- regression$fit
  if (or_else(rstanarm::prior_summary(fit)[["prior"]]$dist, "normal") == "normal") {
    stored <- as.matrix(fit$stanfit)[, "log-posterior"]
    plain <- log_posterior(regression, analysis, as_points(head(posterior_draws(regression), 20), analysis))
    if (!isTRUE(sd(head(stored, 20) - plain) < 1e-3)) {
      warning("Stan's log posterior differs from R's own, so rstanarm's fit is at fault. Give the covariates similar units.")
    }
    return(stored)
  }
  rowSums(rstanarm::log_lik(fit)) + log_prior(regression, analysis, as_points(posterior_draws(regression), analysis))
}

# Independence Metropolis-Hastings as docs/method.md specifies it: two chains, a t proposal, 25
# steps of warm-up, and every second state kept.
walk_evidence <- function(regression, analysis, draws) {
  points <- as_points(draws, analysis)
  centre <- colMeans(points)
  # Wider than the posterior, so that a good share of the proposals is refused.
  root <- t(qr.R(qr(sweep(points, 2, centre), tol = 0))) / sqrt(nrow(points)) * (1 + 0.4 / sqrt(ncol(points)))
  df <- max(20, 5 * ncol(points))
  steps <- 25 + 2 * shared_walk
  normal <- matrix(rnorm(2 * steps * ncol(points)), 2 * steps)
  chi_squared <- rchisq(2 * steps, df)
  standard <- normal * sqrt(df / chi_squared)
  proposals <- sweep(tcrossprod(standard, root), 2, centre, "+")
  log_proposal <- -(df + ncol(points)) / 2 * log1p(rowSums(standard^2) / df)
  log_ratio <- suppressWarnings(log_posterior(regression, analysis, proposals)) - log_proposal
  log_ratio[!is.finite(log_ratio)] <- -1e300
  uniform <- runif(2 * steps)
  state <- seq_len(2 * steps)
  for (step in state[state %% steps != 1]) {
    gain <- log_ratio[step] - log_ratio[state[step - 1]]
    # Rounding must not decide a step.
    if (abs(log(uniform[step]) - gain) < 0.01) uniform[step] <- uniform[step] / 2
    if (log(uniform[step]) > gain) state[step] <- state[step - 1]
  }
  kept <- matrix(state, steps)[seq(to = steps, by = 2, length.out = shared_walk), ]
  list(centre = centre, root = root, normal = normal, chi_squared = chi_squared, uniform = uniform,
       draws = as_draws(proposals[as.vector(kept), , drop = FALSE], analysis),
       paths = path_evidence(regression, analysis, centre, root))
}

# The log posterior's slope at a point, along each column of `root`, by central differences.
slope_function <- function(regression, analysis, root) UseMethod("slope_function", analysis)

slope_function.mean_outcome <- function(regression, analysis, root) {
  design <- design_builder(regression)(regression$data)
  offset <- offset_in(regression$formula, regression$data)
  prior <- function(points) log_prior(regression, analysis, points)
  function(point) {
    eta <- drop(design %*% point[seq_len(ncol(design))]) + offset
    density <- function(by_eta, by_aux) {
      outcome_density(regression$data$.outcome, eta + by_eta, exp(point[length(point)] + by_aux), analysis)
    }
    nudge <- 1e-5 * if (analysis$family == "gaussian") exp(point[length(point)]) else 1
    slope <- drop((density(nudge, 0) - density(-nudge, 0)) %*% design) / (2 * nudge)
    if (has_dispersion(analysis)) slope <- c(slope, sum(density(0, 1e-4) - density(0, -1e-4)) / 2e-4)
    ends <- matrix(prior(t(cbind(point + 1e-5 * root, point - 1e-5 * root))), ncol = 2)
    drop(slope %*% root) + (ends[, 1] - ends[, 2]) / 2e-5
  }
}

# Hamiltonian transitions as docs/method.md specifies them, with steps so long that some are refused.
path_evidence <- function(regression, analysis, centre, root, chains = 8, transitions = 3) {
  size <- length(centre)
  slope_at <- slope_function(regression, analysis, root)
  point <- function(position) centre + drop(root %*% position)
  energy <- function(position, momentum) {
    sum(momentum^2) / 2 - log_posterior(regression, analysis, rbind(point(position)))
  }
  step <- 1.7 * size^-0.25
  lengths <- step * runif(transitions, 1.6, 2)
  start <- position <- matrix(rnorm(chains * size, sd = 0.7), chains)
  momenta <- matrix(rnorm(transitions * chains * size), transitions * chains)
  uniform <- matrix(runif(transitions * chains), transitions)
  visited <- NULL
  for (transition in seq_len(transitions)) for (chain in seq_len(chains)) {
    q <- position[chain, ]
    p <- momenta[(transition - 1) * chains + chain, ]
    before <- energy(q, p)
    count <- ceiling(lengths[transition] / step)
    width <- lengths[transition] / count
    for (leap in seq_len(count)) {
      p <- p + width / (if (leap == 1) 2 else 1) * suppressWarnings(slope_at(point(q)))
      q <- q + width * p
    }
    gain <- suppressWarnings(before - energy(q, p + width / 2 * slope_at(point(q))))
    if (!is.finite(gain)) gain <- -Inf
    # Rounding must not decide a path.
    if (abs(log(uniform[transition, chain]) - gain) < 0.01) uniform[transition, chain] <- uniform[transition, chain] / 2
    if (log(uniform[transition, chain]) < gain) position[chain, ] <- q
    visited <- rbind(visited, point(position[chain, ]))
  }
  list(step = step, lengths = lengths, start = start, momenta = momenta, uniform = uniform,
       draws = as_draws(visited, analysis))
}

# Synthesis ----

# The variance of each cell's synthetic mean about its expectation, in each draw.
noise_variances <- function(outcome) {
  analysis <- with_fixed_target(outcome$analysis)
  variances <- Map(outcome_variance, outcome$means, outcome$aux, list(analysis))
  noise <- average_draws(variances, analysis)
  if (analysis$synthesis == "fixed") {
    return(sweep(noise, 2, rep(tabulate(analysis$groups), each = length(analysis$arms)), "/"))
  }
  centred <- lapply(outcome$means, function(mu) mu - rowMeans(mu))
  spread <- average_draws(lapply(centred, `^`, 2), analysis) - average_draws(centred, analysis)^2
  (noise + spread) / analysis$size
}

# Outcomes of one draw, with a row for each outcome, from independent standard normals of that shape.
copula_outcomes <- function(outcomes, means, aux, normal, correlation) {
  latent <- t(chol(correlation)) %*% normal
  do.call(rbind, lapply(seq_along(outcomes), function(at) {
    if (outcomes[[at]]$analysis$family == "gaussian") return(means[[at]] + aux[[at]] * latent[at, ])
    as.numeric(qnorm(means[[at]]) + latent[at, ] > 0)
  }))
}

# The reference arm's first outcomes, from random numbers that Python can use too. NULL for the
# families whose generators cannot be shared.
outcome_evidence <- function(outcomes, correlation) {
  analysis <- outcomes[[1]]$analysis
  draws <- seq_len(min(shared_syntheses, analysis$M))
  rows <- head(which(analysis$groups == 1), shared_outcome_rows)
  if (length(outcomes) == 1 && analysis$family == "binomial") {
    # Each uniform lies just to one side of its risk, so that any error in the risk shows.
    risk <- outcomes[[1]]$means[[1]][draws, rows, drop = FALSE]
    event <- risk > 1 - 1e-4 | (risk > 1e-4 & runif(length(risk)) < 0.5)
    return(list(uniform = risk + ifelse(event, -2e-5, 2e-5), outcomes = event + 0))
  }
  if (length(outcomes) == 1 && analysis$family != "gaussian") return(NULL)
  normal <- lapply(draws, function(m) matrix(rnorm(length(outcomes) * length(rows)), length(outcomes)))
  list(normal = normal, outcomes = lapply(draws, function(m) {
    copula_outcomes(outcomes, lapply(outcomes, function(outcome) outcome$means[[1]][m, rows]),
                    lapply(outcomes, function(outcome) outcome$aux[[1]][m]), normal[[m]],
                    if (is.null(correlation)) diag(1) else correlation[m, , ])
  }))
}

# `analyse(syntheses, M, control)` is the second stage.
mim_evidence <- function(outcomes, result, analyse, correlation = NULL) {
  c(list(noise = interleave(lapply(outcomes, noise_variances)), shared = outcome_evidence(outcomes, correlation)),
    analysis_evidence(outcomes[[1]]$analysis, result, analyse))
}

analysis_evidence <- function(analysis, result, analyse) {
  datasets <- lapply(seq_len(min(shared_syntheses, analysis$M)), result$syntheses)
  variates <- pooling_variates(analysis$M, 2000)
  methods <- c("rules", "normal", "satterthwaite", if (analysis$M >= 5) "simulation")
  list(outcomes = lapply(datasets, function(groups) unname(lapply(groups, function(dataset) dataset$y))),
       analyses = suppressWarnings(analyse(function(m) datasets[[m]], length(datasets), tight)),
       variates = variates,
       pooled = sapply(methods, function(method) {
         with_cluster_df(pool(result$analyses, method, analysis$conf_level, variates), analysis)
       }, simplify = FALSE))
}

# The bootstrap ----

# One seed gives every outcome the same resamples, and one that fails for any fails for all.
bootstrap_outcomes <- function(analyses, control = glm.control()) {
  parts <- lapply(analyses, bootstrap_gcomp, control)
  succeeded <- Reduce(`&`, lapply(parts, `[[`, "succeeded"))
  gather <- function(name) interleave(lapply(parts, function(part) part[[name]][succeeded[part$succeeded], , drop = FALSE]))
  draws <- gather("draws")
  effects <- with_cluster_df(summarize_draws(draws, analyses[[1]]$conf_level, type = 6), analyses[[1]])
  list(effects = effects, draws = draws, covariance = cov(draws),
       means = gather("means"), succeeded = succeeded, parts = parts,
       plug_in = interleave(lapply(parts, function(part) rbind(part$plug_in))))
}

bootstrap_evidence <- function(analyses) {
  analyses <- lapply(analyses, function(a) modifyList(with_fixed_target(a), list(resamples = shared_resamples)))
  tryCatch(suppressWarnings({
    result <- bootstrap_outcomes(analyses, tight)
    plug_in <- Map(function(part, analysis) contrast_means(rbind(part$plug_in), analysis), result$parts, analyses)
    list(coefficients = unlist(lapply(result$parts, function(part) lapply(part$fits, coef)), use.names = FALSE),
         plug_in = interleave(plug_in), indices = boot::boot.array(result$parts[[1]]$boot, indices = TRUE),
         succeeded = result$succeeded, draws = result$draws, means = result$means, effects = result$effects)
  }), error = function(condition) NULL)
}

# All of it ----

# Each draw's marginal means in the target as it stands.
expected_means <- function(outcomes) {
  interleave(lapply(outcomes, function(outcome) average_draws(outcome$means, with_fixed_target(outcome$analysis))))
}

contrast_outcomes <- function(means, outcomes) {
  interleave(lapply(seq_along(outcomes), function(at) {
    contrast_means(means[, seq(at, ncol(means), length(outcomes)), drop = FALSE], outcomes[[at]]$analysis)
  }))
}

gather_evidence <- function(analysis, result, request) {
  evidence <- list(designs = designs(analysis), bootstrap = if (request$method != "maic") bootstrap_evidence(list(analysis)))
  c(evidence, endpoint_evidence(analysis, result, request))
}

endpoint_evidence <- function(analysis, result, request) UseMethod("endpoint_evidence")

endpoint_evidence.mean_outcome <- function(analysis, result, request) {
  evidence <- list()
  if (is.null(result$model)) return(evidence)
  model <- result$model
  outcomes <- list(list(analysis = analysis, aux = dispersions(model),
                        means = predict_arms(model, analysis, rstanarm::posterior_epred)))
  evidence$priors <- lapply(model, prior_table, analysis)
  evidence$log_posterior <- Reduce(`+`, lapply(model, stan_log_posterior, analysis))
  evidence$walks <- lapply(model, function(regression) walk_evidence(regression, analysis, posterior_draws(regression)))
  evidence$expected <- expected_means(outcomes)
  evidence$effect_draws <- contrast_outcomes(evidence$expected, outcomes)
  analyse <- function(syntheses, M, control) analyze(syntheses, analysis, M, control)
  c(evidence, if (request$method == "mim") list(mim = mim_evidence(outcomes, result, analyse)))
}
