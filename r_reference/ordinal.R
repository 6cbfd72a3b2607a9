# Ordered categories, with a cumulative link model. `.outcome` is the number of a patient's category, and a
# cell's "means" are its shares in each. A regression's parameters are its coefficients and then the raw widths
# of the categories between the first and the last; a width is log(1 + exp(raw width)).

infinite_width <- 800  # a raw width that stands for an infinite one

read_categories <- function(outcome, analysis) {
  analysis$levels <- or_else(analysis$levels, levels(factor(outcome)))
  analysis$scores <- or_else(analysis$scores, seq_along(analysis$levels))
  y <- replace(match(as.character(outcome), analysis$levels), analysis$non_responders, analysis$worst)
  if (anyNA(y)) stop("an outcome is not among the levels", call. = FALSE)
  analysis$index[c(".outcome", ".arm")] <- list(y, arm_of(analysis))
  analysis$cuts <- sort(unique(y))[-1]
  # The cut at which the arms' log odds have the least variance is fixed at zero.
  used <- sort(union(y, analysis$worst))
  variances <- vapply(used[-1], function(cut) sum(1 / (table(analysis$index$.arm, factor(y >= cut, c(FALSE, TRUE))) + 0.5)), 0)
  prefixes <- if (analysis$baselines) paste0(analysis$treatment, "=", analysis$arms, ":") else ""
  names <- sprintf("%sraw_width(%s)", rep(prefixes, each = length(used) - 2), analysis$levels[used[-c(1, length(used))]])
  analysis$cut_model <- list(size = length(analysis$levels), used = used, zero = which.min(round(variances, 12)), sets = length(prefixes),
                             names = names, link = analysis$link)
  structure(analysis, class = c("ordinal_outcome", "baseline_outcome"))
}

complete_regression.ordinal_outcome <- function(regression, analysis) c(regression, list(baseline = analysis$cut_model))

latent_cdf <- function(link) if (link == "logit") plogis else pnorm

# The bounds of the categories, with a column for each set of cut points.
category_bounds <- function(aux, model) {
  widths <- matrix(pmax(aux, 0) + log1p(exp(-abs(aux))), ncol = model$sets)
  apply(rbind(0, widths), 2, function(own) {
    cuts <- c(-Inf, cumsum(own) - cumsum(own)[model$zero], Inf)
    cuts[findInterval(0:model$size, model$used) + 1]
  })
}

set_of <- function(arm, model) pmin(arm, model$sets)

# The chance of lying between two bounds, from the tail that loses no digits.
chance_between <- function(eta, lower, upper, link) {
  cdf <- latent_cdf(link)
  ifelse(eta - lower > upper - eta, cdf(upper - eta) - cdf(lower - eta), cdf(eta - lower) - cdf(eta - upper))
}

# Row by row. `parameters` go with the columns of `design`, and then the widths.
ordinal_likelihood <- function(parameters, design, data, model) {
  own <- seq_len(ncol(design))
  bounds <- category_bounds(unname(parameters[-own]), model)
  at <- cbind(data$.outcome, set_of(data$.arm, model))
  log(chance_between(drop(design %*% parameters[own]), bounds[at], bounds[-1, , drop = FALSE][at], model$link))
}

# For each arm, `f(eta, bounds)` in the target.
with_bounds <- function(regressions, analysis) {
  arms <- unlist(lapply(seq_along(regressions), function(at) lapply(regressions[[at]]$arms, function(arm) {
    list(regression = at, set = set_of(arm, analysis$cut_model), design = design_builder(regressions[[at]])(under_arm(analysis, arm)))
  })), recursive = FALSE)
  function(parameters, f) lapply(arms, function(arm) {
    own <- unname(parameters[[arm$regression]])
    coefficients <- seq_len(ncol(arm$design))
    f(drop(arm$design %*% own[coefficients]), category_bounds(own[-coefficients], analysis$cut_model)[, arm$set])
  })
}

value_function.ordinal_outcome <- function(regressions, analysis) {
  in_arms <- with_bounds(regressions, analysis)
  function(parameters) in_arms(parameters, function(eta, bounds) {
    above <- latent_cdf(analysis$link)(outer(eta, bounds, "-"))
    above[, -ncol(above), drop = FALSE] - above[, -1, drop = FALSE]
  })
}

# Maximum likelihood ----

# polr has no intercept, and its parameters are the cut points themselves.
fit_by_polr <- function(design, data, model) {
  category <- factor(data$.outcome, model$used)
  quantile_of <- if (model$link == "logit") qlogis else qnorm
  start <- c(numeric(ncol(design) - 1), quantile_of(head(cumsum(table(category)), -1) / nrow(data)))
  fit <- MASS::polr(category ~ design[, -1], start = start, Hess = TRUE, method = if (model$link == "logit") "logistic" else "probit",
                    control = list(reltol = 1e-16, maxit = 2000))
  slopes <- seq_len(ncol(design) - 1)
  ours <- function(theirs) c(-theirs[-slopes][model$zero], theirs[slopes], log(expm1(diff(theirs[-slopes]))))
  theirs <- unname(c(coef(fit), fit$zeta))
  list(parameters = ours(theirs), covariance = function() slopes_of(ours, theirs, 1e-6) %*% vcov(fit) %*% t(slopes_of(ours, theirs, 1e-6)))
}

# In a set of cut points, an empty category has no width, and the last that has patients reaches to infinity.
limiting_widths <- function(data, model) {
  unlist(lapply(seq_len(model$sets), function(set) {
    seen <- match(data$.outcome[set_of(data$.arm, model) == set], model$used)
    inner <- seq_len(length(model$used) - 2) + 1
    is_last <- inner == ifelse(inner > model$zero, max(seen), min(seen))
    ifelse(!inner %in% seen, -infinite_width, ifelse(is_last, infinite_width, NA))
  }))
}

fit_regression.ordinal_outcome <- function(regression, analysis, control, data = regression$data, ...) {
  model <- regression$baseline
  limits <- limiting_widths(data, model)
  fit_standardized(regression, data, ordinal_likelihood, function(design) {
    if (model$sets == 1 && length(limits) && all(is.na(limits)) && ncol(design) > 1) return(fit_by_polr(design, data, model))
    is_free <- c(rep(TRUE, ncol(design)), is.na(limits))
    whole <- function(free) replace(c(numeric(ncol(design)), limits), is_free, free)
    fit <- maximize_by_optim(function(free) sum(ordinal_likelihood(whole(free), design, data, model)), numeric(sum(is_free)), nrow(data))
    # A width at its limit moves nothing. It is given a unit variance, so that the matrix has an inverse.
    list(parameters = whole(fit$parameters), covariance = function() replace(diag(length(is_free)), outer(is_free, is_free, "&"), fit$covariance()))
  })
}

sample_regression.ordinal_outcome <- function(regression, analysis, settings) stop("rstanarm cannot fit this cumulative link model")

# Effects ----

is_at_each_cut <- function(scale) scale %in% c("log-or", "rd")

# The conditions for being in the category at each cut or a higher one.
cut_names <- function(analysis, name, cuts = analysis$cuts) {
  steps <- diff(suppressWarnings(as.numeric(analysis$levels)))
  vapply(cuts, function(cut) {
    if (anyNA(steps) || all(steps > 0)) return(paste(name, ">=", analysis$levels[cut]))
    if (all(steps < 0)) paste(name, "<=", analysis$levels[cut]) else paste(name, "in", toString(tail(analysis$levels, 1 - cut)))
  }, "")
}

measures_of.ordinal_outcome <- function(analysis, name) {
  do.call(rbind, lapply(analysis$scale, function(scale) {
    if (!is_at_each_cut(scale)) return(data.frame(scale, outcome = name, cut = NA))
    data.frame(scale, outcome = cut_names(analysis, name), cut = analysis$cuts)
  }))
}

ordinal_effects <- function(control, treated, analysis) {
  pairs <- outer(treated, control)
  wins <- sum(pairs[lower.tri(pairs)]) + sum(diag(pairs)) / 2
  above <- function(shares) rev(cumsum(rev(shares)))[analysis$cuts]
  below <- function(shares) cumsum(shares)[analysis$cuts - 1]
  unlist(lapply(analysis$scale, function(scale) switch(scale,
    "mann-whitney" = wins, "log-win-odds" = log(wins / (sum(pairs) - wins)), "md" = sum((treated - control) * analysis$scores),
    "log-or" = log(above(treated) / below(treated)) - log(above(control) / below(control)), "rd" = above(treated) - above(control))))
}

contrast_means.ordinal_outcome <- function(means, analysis) contrast_cells(means, analysis, ordinal_effects)

contrast_slopes.ordinal_outcome <- function(means, analysis) {
  suppressWarnings(slopes_of(function(at) drop(contrast_means(rbind(at), analysis)), means, 1e-8))
}

on_boundary.ordinal_outcome <- function(means, plug_in, analysis) {
  sides <- function(shares) {
    is_above <- outer(seq_along(analysis$levels), analysis$cuts, ">=")
    crossprod(cbind(is_above, !is_above), matrix(shares, length(analysis$levels)))
  }
  "log-or" %in% analysis$scale && any(sides(means) < 1e-5 * sides(plug_in))
}

arm_summaries.ordinal_outcome <- function(analysis, name) {
  at_cuts <- Filter(is_at_each_cut, analysis$scale)
  has_score <- length(at_cuts) < length(analysis$scale)
  cuts <- if (length(at_cuts)) analysis$cuts else integer()
  list(weights = cbind(if (has_score) analysis$scores, outer(seq_along(analysis$levels), cuts, ">=")),
       outcome = c(if (has_score) name, cut_names(analysis, name, cuts)), measure = c(if (has_score) "mean score", NA * cuts),
       link = c(if (has_score) "identity", rep(if (identical(at_cuts[1], "log-or")) "logit" else "identity", length(cuts))))
}

# Syntheses, and observed patients ----

synthesize.ordinal_outcome <- function(model, analysis) {
  in_arms <- with_bounds(model, analysis)
  noise <- if (analysis$link == "logit") rlogis else rnorm
  syntheses_by_row(analysis, function(m, pick) in_arms(draw_of(model, m), function(eta, bounds) {
    rows <- pick()
    findInterval(eta[rows] + noise(length(rows)), bounds)
  }))
}

patient_values.ordinal_outcome <- function(y, analysis) outer(y, seq_along(analysis$levels), "==") + 0

second_stage.ordinal_outcome <- function(dataset, analysis, control) compare_samples(dataset, analysis)

unanchored_second_stage.ordinal_outcome <- function(dataset, analysis) compare_samples(dataset, analysis)

observed_arm.ordinal_outcome <- function(analysis, index, weights, unshrunk) {
  values <- patient_values(index$.outcome, analysis)
  leverage <- weights / sum(weights)
  shares <- colSums(values * leverage)
  list(curve = shares, on_curve = sweep(values, 2, shares) * leverage / (1 - leverage * (unshrunk && is.null(analysis$cluster))))
}

# A shift is added to the log odds of being above each cut.
impute_categories <- function(analysis, trial, draw, shifts, logistic) {
  model <- analysis$cut_model
  thresholds <- logistic - imputed_shifts(analysis, trial, shifts)
  categories <- under_followed_arms(analysis, trial, draw, function(eta, aux, arm, own) {
    above <- latent_cdf(analysis$link)(outer(eta, category_bounds(aux, model)[, set_of(arm, model)], "-"))
    rowSums(qlogis(above) > thresholds[own])
  })
  replace(categories, is_non_responder(trial), analysis$worst)
}
