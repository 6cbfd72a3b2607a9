# Time-to-event models. A regression's parameters are its coefficients, then those of its baseline.

read_outcome.Surv <- function(outcome, analysis) {
  if (attr(outcome, "type") == "mright") return(read_causes(outcome, analysis))
  analysis$index[c(".time", ".outcome", ".arm")] <- list(outcome[, "time"], outcome[, "status"], arm_of(analysis))
  analysis$horizon <- or_else(analysis$horizon, min(tapply(analysis$index$.time, analysis$index$.arm, max)))
  class(analysis) <- c("survival_outcome", "baseline_outcome")
  analysis$grid <- time_grid(analysis)
  analysis
}

complete_regression.survival_outcome <- function(regression, analysis) {
  learn <- if (analysis$baselines) arm_baselines else baseline_of
  c(regression, list(baseline = learn(regression$data, analysis)))
}

is_accelerated <- function(family) family %in% c("lognormal", "loglogistic", "gengamma")

# The event time after `start` at which a constant hazard most clearly falls, or NULL if it does not.
fall_in_hazard <- function(data, start) {
  later <- data[data$.time > start, ]
  deviance_at <- function(cut) {
    events <- c(sum(later$.outcome[later$.time <= cut]), sum(later$.outcome[later$.time > cut]))
    exposure <- c(sum(pmin(later$.time, cut) - start), sum(pmax(later$.time - cut, 0)))
    expected <- sum(events) * exposure / sum(exposure)
    if (min(events) < 2 || events[1] <= expected[1]) 0 else 2 * sum(events * log(events / expected))
  }
  cuts <- sort(unique(later$.time[later$.outcome == 1]))
  deviances <- vapply(cuts, deviance_at, 0)
  # Less evidence is needed once the hazard is under a quarter of its earlier average.
  earlier_rate <- sum(data$.outcome[data$.time <= start]) / sum(pmin(data$.time, start))
  is_low <- isTRUE(sum(later$.outcome) / sum(later$.time - start) < earlier_rate / 4)
  if (any(deviances >= if (is_low) 2 else 8)) cuts[which.max(deviances)]
}

# What a family takes from the data: its knots, its unit of time, and its parameters' names.
baseline_of <- function(data, analysis) {
  family <- analysis$family
  events <- sort(data$.time[data$.outcome == 1])
  knots <- numeric()
  if (family == "piecewise") {
    pieces <- min(max(length(events) %/% 10, 1), 8)
    knots <- or_else(analysis$knots, setdiff(events[(seq_len(pieces - 1) * length(events)) %/% pieces], max(events, 0)))
    is_adaptive <- is.null(analysis$knots) && analysis$knot_placement == "adaptive"
    while (is_adaptive && length(cut <- fall_in_hazard(data, max(knots, 0)))) knots <- c(knots, cut)
    is_early <- events <= analysis$horizon
    if (is_adaptive && any(is_early) && mean(is_early) < 0.5) {
      knots <- c(knots_with_events(knots, events[is_early]), analysis$horizon, knots_with_events(knots, events[!is_early]))
    }
  }
  if (family == "spline") {
    knots <- unique(c(min(events), or_else(analysis$knots, events[(1:2 * length(events)) %/% 3 + 1]), max(events)))
  }
  names <- switch(family, piecewise = , exponential = sprintf("piece%d", seq_along(knots) + 1), weibull = "log_shape",
                  gompertz = "growth", spline = paste0("knot", seq_along(knots)[-2]), gengamma = c("log_sigma", "Q"), "log_sigma")
  list(family = family, knots = knots, unit = mean(data$.time), names = names)
}

# Without those that would give a piece with no event.
knots_with_events <- function(knots, events) {
  before <- findInterval(knots, sort(events))
  knots[diff(c(0, before)) > 0 & before < length(events)]
}

# A baseline for each arm. `own` says where its parameters are among all arms'. Their product with `offset` is added
# to its linear predictor, which gives every arm's baseline the same mean log level over the event times.
arm_baselines <- function(data, analysis) {
  events <- data$.time[data$.outcome == 1]
  arms <- lapply(seq_along(analysis$arms), function(arm) {
    rows <- data[data$.arm == arm, ]
    if (!is.null(analysis$knots)) analysis$knots <- knots_with_events(analysis$knots, rows$.time[rows$.outcome == 1])
    modifyList(baseline_of(rows, analysis), list(unit = mean(data$.time)))
  })
  owner <- rep(seq_along(arms), sapply(arms, function(baseline) length(baseline$names)))
  levels <- as.numeric(unlist(lapply(arms, function(baseline) sapply(seq_along(baseline$names), function(at) {
    aux <- replace(numeric(length(baseline$names)), at, 1)
    switch(baseline$family, piecewise = mean(findInterval(events, baseline$knots, left.open = TRUE) == at),
           gompertz = mean(events) / baseline$unit, spline = mean(baseline_spline(aux, baseline)(log(events))), 0)
  }))))
  labels <- paste0(analysis$treatment, "=", analysis$arms)
  list(family = analysis$family, unit = mean(data$.time), knots = unlist(lapply(arms, `[[`, "knots")),
       names = sprintf("%s:%s", labels[owner], unlist(lapply(arms, `[[`, "names"))),
       arms = lapply(seq_along(arms), function(arm) {
         c(arms[[arm]], list(own = which(owner == arm), offset = levels * ((owner == 1) - (owner == arm))))
       }))
}

# One arm's baseline, whether or not the arms share it.
baseline_in <- function(baseline, arm) {
  if (!is.null(baseline$arms)) return(baseline$arms[[arm]])
  c(baseline, list(own = seq_along(baseline$names), offset = numeric(length(baseline$names))))
}

# The rows that share a baseline.
baseline_groups <- function(data, baseline) {
  if (is.null(baseline$arms)) list(seq_len(nrow(data))) else split(seq_len(nrow(data)), factor(data$.arm, seq_along(baseline$arms)))
}

# log(cumulative hazard / time), as a function of log time.
baseline_spline <- function(aux, baseline) splinefun(log(baseline$knots), append(aux, 0, 1), method = "natural")

# The generalized gamma's `aux` are log sigma and Q. Its log is that of a gamma variable, rescaled. Q is kept off zero.
gamma_shape <- function(aux) if (abs(aux[2]) < 1e-6) 1e-6 else aux[2]

gamma_variable <- function(time, eta, aux) exp(gamma_shape(aux) * (log(time) - eta) / exp(aux[1])) / gamma_shape(aux)^2

# The next two take times and linear predictors of one length.
log_survival <- function(time, eta, aux, baseline) {
  unit <- baseline$unit
  starts <- c(0, baseline$knots)
  switch(baseline$family,
    piecewise = , exponential = {
      piece <- findInterval(time, starts)
      -exp(eta) * (cumsum(c(0, exp(c(0, aux))[-length(starts)] * diff(starts)))[piece] + exp(c(0, aux))[piece] * (time - starts[piece]))
    },
    weibull = pweibull(time, exp(aux), unit * (unit * exp(eta))^-exp(-aux), lower.tail = FALSE, log.p = TRUE),
    gompertz = -exp(eta) * if (aux == 0) time else expm1(aux * time / unit) * unit / aux,
    spline = -exp(eta) * time * exp(baseline_spline(aux, baseline)(log(time))),
    gengamma = pgamma(gamma_variable(time, eta, aux), gamma_shape(aux)^-2, lower.tail = gamma_shape(aux) < 0, log.p = TRUE),
    lognormal = plnorm(time, eta, exp(aux), lower.tail = FALSE, log.p = TRUE),
    loglogistic = plogis(log(time), eta, exp(aux), lower.tail = FALSE, log.p = TRUE))
}

log_density <- function(time, eta, aux, baseline) {
  unit <- baseline$unit
  alive <- log_survival(time, eta, aux, baseline)
  switch(baseline$family,
    piecewise = , exponential = eta + c(0, aux)[findInterval(time, baseline$knots, left.open = TRUE) + 1] + alive,
    weibull = dweibull(time, exp(aux), unit * (unit * exp(eta))^-exp(-aux), log = TRUE),
    gompertz = eta + aux * time / unit + alive,
    spline = log(pmax(1 + baseline_spline(aux, baseline)(log(time), deriv = 1), 0) * -alive / time) + alive,
    gengamma = dgamma(gamma_variable(time, eta, aux), gamma_shape(aux)^-2 + 1, log = TRUE) - log(abs(gamma_shape(aux)) * time) - aux[1],
    lognormal = dlnorm(time, eta, exp(aux), log = TRUE),
    loglogistic = dlogis(log(time), eta, exp(aux), log = TRUE) - log(time))
}

# The times by which rows' cumulative hazards reach `hazard`; Inf if they never do.
event_times <- function(hazard, eta, aux, baseline) {
  unit <- baseline$unit
  own <- hazard * exp(-eta)
  starts <- c(0, baseline$knots)
  switch(baseline$family,
    piecewise = , exponential = {
      reached <- -log_survival(starts, 0, aux, baseline)
      piece <- findInterval(own, reached)
      starts[piece] + (own - reached[piece]) / exp(c(0, aux))[piece]
    },
    weibull = qweibull(-hazard, exp(aux), unit * (unit * exp(eta))^-exp(-aux), lower.tail = FALSE, log.p = TRUE),
    gompertz = log1p(pmax(own * aux / unit, -1)) * unit / aux,
    spline = {
      ends <- log(range(baseline$knots))
      logs <- c(ends[1] - 60, seq(ends[1], ends[2], length.out = 5000), ends[2] + 60)
      reached <- logs + baseline_spline(aux, baseline)(logs)
      reached[-length(logs)] <- rev(cummin(rev(reached[-length(logs)])))
      exp(approx(cummax(reached), logs, log(own), rule = 2, ties = "ordered")$y)
    },
    gengamma = exp(eta) * (aux[2]^2 * qgamma(-hazard, aux[2]^-2, lower.tail = aux[2] < 0, log.p = TRUE))^(exp(aux[1]) / aux[2]),
    lognormal = qlnorm(-hazard, eta, exp(aux), lower.tail = FALSE, log.p = TRUE),
    loglogistic = exp(qlogis(-hazard, eta, exp(aux), lower.tail = FALSE, log.p = TRUE)))
}

# Row by row. `parameters` go with the columns of `design`, and then the baseline.
survival_likelihood <- function(parameters, design, data, baseline) {
  own <- seq_len(ncol(design))
  eta <- drop(design %*% parameters[own])
  aux <- unname(parameters[-own])
  groups <- baseline_groups(data, baseline)
  values <- eta
  for (arm in seq_along(groups)) {
    rows <- groups[[arm]]
    own <- baseline_in(baseline, arm)
    arguments <- list(data$.time[rows], eta[rows] + sum(aux * own$offset), aux[own$own], own)
    values[rows] <- ifelse(data$.outcome[rows] == 1, do.call(log_density, arguments), do.call(log_survival, arguments))
  }
  values
}

# A row for each piece that a patient lives into.
split_follow_up <- function(data, baseline) {
  groups <- baseline_groups(data, baseline)
  parts <- Map(function(patient, arm) {
    own <- baseline_in(baseline, arm)
    rows <- data.frame(patient, time = data$.time[patient], event = data$.outcome[patient], tstart = 0, piece = 1)
    if (length(own$knots)) {
      rows <- survival::survSplit(data = rows[1:3], cut = own$knots, end = "time", event = "event", episode = "piece")
    }
    pieces <- outer(rep(1, nrow(rows)), own$offset)
    pieces[, own$own] <- pieces[, own$own] + outer(rows$piece, seq_along(own$knots) + 1, "==")
    list(patient = rows$patient, event = rows$event, log_exposure = log(rows$time - rows$tstart), pieces = pieces)
  }, unname(groups), seq_along(groups))
  lapply(setNames(nm = names(parts[[1]])), function(name) do.call(if (name == "pieces") rbind else c, lapply(parts, `[[`, name)))
}

baseline_prior_scale <- function(family) switch(family, piecewise = 2.5, gompertz = , spline = 5, 1)

# Each parameter's prior. They are scaled here, by the patients, since rstanarm would see the split rows.
survival_priors <- function(regression, analysis) {
  scaled <- function(prior, default, spread = 1) {
    prior$scale <- or_else(prior$scale, default) / if (prior$autoscale) spread else 1
    prior
  }
  normal <- function(location) list(distribution = "normal", location = location, autoscale = FALSE)
  given <- analysis$priors
  columns <- chosen_priors(regression, analysis)
  log_rate <- log(sum(regression$data$.outcome) / sum(regression$data$.time))
  centre <- normal(if (is_accelerated(regression$baseline$family)) -log_rate else log_rate)
  spread <- baseline_prior_scale(regression$baseline$family)
  c(list(scaled(or_else(given$coefficients[["(Intercept)"]], or_else(given$intercept, centre)), 2.5)),
    unname(Map(scaled, columns$priors, 2.5, columns$spreads)),
    rep(list(scaled(or_else(given$aux, normal(0)), spread)), length(regression$baseline$names)))
}

# The piecewise-exponential model is a Poisson regression of split follow-up. The intercept's prior is
# at the patients' means, so the columns are centred here and rstanarm is given no intercept of its own.
fit_piecewise <- function(regression, analysis, settings) {
  design <- design_builder(regression)(regression$data)
  means <- c(0, colMeans(design)[-1])
  split <- split_follow_up(regression$data, regression$baseline)
  centred <- sweep(design, 2, means)
  slopes <- seq_along(means)[-1]
  back <- if (length(slopes)) solve(prior_rotation(regression, analysis), tol = 0) else diag(0)
  centred[, slopes] <- centred[, slopes, drop = FALSE] %*% back
  columns <- unname(cbind(centred[split$patient, , drop = FALSE], split$pieces))
  priors <- survival_priors(regression, analysis)
  field <- function(name, default) sapply(priors, function(prior) or_else(prior[[name]], default))
  is_normal <- field("distribution") == "normal"
  prior <- if (all(is_normal)) rstanarm::normal(field("location"), field("scale")) else {
    rstanarm::student_t(ifelse(is_normal, 1e8, field("df", 1)), field("location"), field("scale"))
  }
  rows <- data.frame(columns, event = split$event, log_exposure = split$log_exposure)
  formula <- reformulate(c("0", names(rows)[seq_len(ncol(columns))], "offset(log_exposure)"), "event")
  regression$fit <- do.call(rstanarm::stan_glm, c(list(formula, poisson(), quote(rows), prior = prior), settings))
  chains <- transform_chains(as.array(regression$fit), slopes, back)
  chains[, , 1] <- chains[, , 1] - apply(chains[, , seq_along(means), drop = FALSE], 1:2, `%*%`, means)
  dimnames(chains)[[3]] <- c(colnames(design), regression$baseline$names)
  regression$chains <- chains
  regression
}

# Maximum likelihood ----

# Each of these gives `parameters` for the columns of `design`, and a function for their covariance.
fit_by_glm <- function(design, data, baseline, control) {
  split <- split_follow_up(data, baseline)
  columns <- cbind(design[split$patient, , drop = FALSE], split$pieces)
  fit <- glm.fit(columns, split$event, offset = split$log_exposure, family = poisson(), control = control)
  list(parameters = fit$coefficients, covariance = function() solve(crossprod(columns * sqrt(fit$fitted.values))))
}

fit_by_survreg <- function(design, data, baseline) {
  fit <- survival::survreg(survival::Surv(data$.time, data$.outcome) ~ 0 + design, dist = baseline$family,
                           control = survival::survreg.control(maxiter = 200, rel.tolerance = 1e-13))
  # survreg has every model in accelerated time, and pymim has the Weibull's in hazards.
  ours <- function(theirs) {
    if (is_accelerated(baseline$family)) return(theirs)
    aux <- head(tail(c(theirs, 0), if (baseline$family == "weibull") 2 else 1), 1)
    coefficients <- -theirs[seq_len(ncol(design))] / exp(aux)
    coefficients[1] <- coefficients[1] + expm1(-aux) * log(baseline$unit)
    c(coefficients, if (baseline$family == "weibull") -aux)
  }
  theirs <- c(coef(fit), if (baseline$family != "exponential") log(fit$scale))
  list(parameters = ours(theirs), covariance = function() slopes_of(ours, theirs) %*% vcov(fit) %*% t(slopes_of(ours, theirs)))
}

fit_by_optim <- function(design, data, baseline) {
  log_rate <- log(sum(data$.outcome) / sum(data$.time))
  start <- c(if (is_accelerated(baseline$family)) -log_rate else log_rate, numeric(ncol(design) + length(baseline$names) - 1))
  if (baseline$family == "gengamma") start[ncol(design) + grep("Q$", baseline$names)] <- 0.5
  maximize_by_optim(function(parameters) sum(survival_likelihood(parameters, design, data, baseline)), start, nrow(data))
}

fit_survival <- function(regression, data = regression$data, control = tight) {
  baseline <- regression$baseline
  by_survreg <- is.null(baseline$arms) && !baseline$family %in% c("gompertz", "spline", "gengamma")
  fit_standardized(regression, data, survival_likelihood, function(design) {
    if (baseline$family == "piecewise") return(fit_by_glm(design, data, baseline, control))
    if (by_survreg) fit_by_survreg(design, data, baseline) else fit_by_optim(design, data, baseline)
  })
}

sample_regression.survival_outcome <- function(regression, analysis, settings) {
  family <- regression$baseline$family
  if (!family %in% c("piecewise", "exponential")) stop("rstanarm cannot fit the ", family, " family")
  regression <- fit_piecewise(regression, analysis, settings)
  c(regression, list(given = posterior_draws(regression)[regression$kept, , drop = FALSE]))
}

fit_regression.survival_outcome <- function(regression, analysis, control, data = regression$data, ...) {
  fit_survival(regression, data, control)
}
