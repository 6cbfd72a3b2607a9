# Fixed-effect multilevel network meta-regression (Phillippo and others, 2020), as a log posterior.
#
# A `network` is a list of:
#   formula, treatment   as for one trial
#   patients     our trials' rows, with .outcome, any .time, .study and .arm (a label)
#   published    a list for each arm: study, arm, rows and weights (its integration points), and its
#                n, mean, variance and exposure, or else its patients' time and event
#   treatments, groups   the labels, the reference first; and those that share modifiers, the reference's first
#   family, link, knots, knot_placement, horizon
# The parameters are the studies' intercepts, the covariates' slopes, the treatments' effects, each further
# group's interactions, and then a dispersion or each study's baseline. Covariates are centred at our patients' means.

specify_network <- function(network) {
  patients <- network$patients
  within <- formula_within_arm(network)
  build <- design_builder(list(formula = within, data = patients))
  design <- build(patients)
  variables <- function(formula) apply(attr(terms(formula), "factors") > 0, 2, function(used) names(which(used)), simplify = FALSE)
  mentions <- function(names) vapply(names, function(name) network$treatment %in% all.vars(str2lang(name)), NA)
  crossed <- lapply(Filter(function(names) any(mentions(names)), variables(network$formula)), function(names) names[!mentions(names)])
  is_crossed <- if (ncol(design) > 1) vapply(variables(within), function(names) any(vapply(crossed, setequal, NA, names)), NA)
  network$is_modifier <- as.logical(is_crossed[attr(design, "assign")[-1]])
  network$centred <- function(rows) sweep(build(rows), 2, colMeans(design))[, -1, drop = FALSE]
  network$studies <- unique(c(levels(patients$.study), vapply(network$published, `[[`, "", "study")))
  if (!is.null(patients$.time)) {
    network$times <- lapply(network$studies, function(study) {
      theirs <- lapply(Filter(function(arm) arm$study == study, network$published), `[[`, "patients")
      do.call(rbind, c(list(patients[patients$.study == study, c(".time", ".outcome")]), theirs))
    })
    network$baselines <- lapply(network$times, function(data) {
      if (!is.null(network$knots)) network$knots <- knots_with_events(network$knots, data$.time[data$.outcome == 1])
      baseline_of(data, network)
    })
  }
  aux <- if (is.null(network$baselines)) has_dispersion(network) else lengths(lapply(network$baselines, `[[`, "names"))
  sizes <- c(length(network$studies), ncol(design) - 1, length(network$treatments) - 1, rep(sum(network$is_modifier), length(network$groups) - 1), aux)
  parts <- unname(split(seq_len(sum(sizes)), factor(rep(seq_along(sizes), sizes), seq_along(sizes))))
  network$positions <- list(intercepts = parts[[1]], slopes = parts[[2]], effects = parts[[3]],
                            interactions = parts[3 + seq_along(network$groups[-1])], aux = tail(parts, length(aux)))
  network
}

# Of rows that are all given one treatment. `study` is one label, or each row's.
network_predictor <- function(network, rows, study, treatment, has_offset = TRUE) {
  centred <- network$centred(rows)
  offset <- if (has_offset) offset_in(network$formula, rows) else 0
  at <- network$positions
  group <- which(vapply(network$groups, function(members) treatment %in% members, NA))
  function(draw) {
    slopes <- draw[at$slopes]
    if (group > 1) slopes[network$is_modifier] <- slopes[network$is_modifier] + draw[at$interactions[[group - 1]]]
    draw[match(study, network$studies)] + c(0, draw[at$effects])[match(treatment, network$treatments)] + drop(centred %*% slopes) + offset
  }
}

study_aux <- function(network, study, draw) draw[network$positions$aux[[if (is.null(network$baselines)) 1 else match(study, network$studies)]]]

study_baseline <- function(network, study) network$baselines[[match(study, network$studies)]]

# Our arms, in the form of the published ones.
own_arms <- function(network) {
  patients <- network$patients
  parts <- split(patients, list(factor(patients$.arm, network$treatments), patients$.study), drop = TRUE)
  lapply(unname(parts), function(rows) {
    list(study = as.character(rows$.study[1]), arm = rows$.arm[1], rows = rows, weights = rep(1 / nrow(rows), nrow(rows)), patients = rows, is_ours = TRUE)
  })
}

arm_likelihood <- function(arm, network) {
  is_ours <- isTRUE(arm$is_ours)
  predict <- network_predictor(network, arm$rows, arm$study, arm$arm, is_ours)
  y <- arm$patients
  function(draw) {
    eta <- predict(draw)
    aux <- study_aux(network, arm$study, draw)
    if (!is.null(baseline <- study_baseline(network, arm$study))) {
      term <- function(patient, eta) {
        ifelse(y$.outcome[patient] == 1, log_density(y$.time[patient], eta, aux, baseline), log_survival(y$.time[patient], eta, aux, baseline))
      }
      return(sum(if (is_ours) term(seq_len(nrow(y)), eta) else log(exp(outer(seq_len(nrow(y)), eta, term)) %*% arm$weights)))
    }
    if (is_ours) return(sum(outcome_density(y$.outcome, eta, aux, network)))
    mu <- inverse_link(eta, network)
    mean <- sum(arm$weights * mu)
    events <- arm$mean * arm$exposure
    size <- arm$n * aux * mean^2 / sum(arm$weights * mu^2)  # which gives a total of counts its variance
    # A published percentage need not give a whole number of events.
    switch(network$family,
      "binomial" = dbeta(mean, events + 1, arm$n - events + 1, log = TRUE),
      "poisson" = dgamma(mean * arm$exposure, events + 1, log = TRUE),
      "negative-binomial" = dbeta(size / (size + mean * arm$exposure), size + 1, events + 1, log = TRUE) + log(size) - log(size + events) - log(size + events + 1),
      dnorm(arm$mean, mean, sqrt(arm$variance), log = TRUE))
  }
}

# The slopes' priors are on orthonormal columns.
network_priors <- function(network) {
  y <- network$patients$.outcome
  at <- network$positions
  unit <- if (network$family == "gaussian") sd(y) else 1
  location <- scale <- numeric(length(unlist(at)))
  location[at$intercepts] <- if (is.null(network$times)) mean(y) * (network$family == "gaussian") else {
    sapply(network$times, function(data) log(sum(data$.outcome) / sum(data$.time))) * if (is_accelerated(network$family)) -1 else 1
  }
  scale[c(at$intercepts, at$effects)] <- 10 * unit
  scale[c(at$slopes, unlist(at$interactions))] <- 2.5 * unit
  scale[unlist(at$aux)] <- if (is.null(network$times)) unit else baseline_prior_scale(network$family)
  data.frame(location, scale)
}

# Of draws in rows, with a dispersion taken on the log scale.
network_log_posterior <- function(network, draws) {
  likelihoods <- lapply(c(own_arms(network), network$published), arm_likelihood, network)
  priors <- network_priors(network)
  at <- network$positions
  centred <- network$centred(network$patients)
  apply(draws, 1, function(draw) {
    slopes <- function(own, columns) if (length(own)) -mean((centred[, columns, drop = FALSE] %*% draw[own])^2) / priors$scale[own[1]]^2 / 2 else 0
    dispersion <- if (has_dispersion(network)) unlist(at$aux)
    normal <- setdiff(c(at$intercepts, at$effects, unlist(at$aux)), dispersion)
    sum(vapply(likelihoods, function(likelihood) likelihood(draw), 0), slopes(at$slopes, TRUE), vapply(at$interactions, slopes, 0, network$is_modifier),
        dnorm(draw[normal], priors$location[normal], priors$scale[normal], log = TRUE),
        dexp(draw[dispersion], 1 / priors$scale[dispersion], log = TRUE), log(draw[dispersion]))
  })
}

# Each treatment's mean in some rows, or its survival at `times`, with a row for each draw.
network_values <- function(network, draws, rows, weights, study, treatments, times, has_offset) {
  predictors <- lapply(treatments, function(treatment) network_predictor(network, rows, study, treatment, has_offset))
  baseline <- study_baseline(network, study[1])
  do.call(rbind, lapply(seq_len(nrow(draws)), function(m) unlist(lapply(predictors, function(predict) {
    eta <- predict(draws[m, ])
    values <- if (is.null(baseline)) inverse_link(eta, network) else exp(conditional_log_curves(eta, study_aux(network, study[1], draws[m, ]), baseline, times))
    proportions(weights) %*% values
  }))))
}
