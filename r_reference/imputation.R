# Before stage one: imputing missing outcomes, and the delta method on the completed trials.
#
# `analysis` is that of the observed outcomes. `trial` has all the patients:
#
# rows       a data frame; `fitted` are the positions of those in the analysis
# imputed    the positions of those whose outcome is imputed
# strategy, start   each row's strategy, and the first visit that it affects
# y, at      for a continuous measure, a column for each visit, and the one that is analysed
# responder  an expression for a binary outcome, in the measure's name `measured`
#
# `random` has functions normal(n) and chi_squared(df), so that another program's numbers can be used.

own_random <- list(normal = rnorm, chi_squared = function(df) rchisq(1, df))

rows_in_arm <- function(rows, analysis, arm) replace(rows, analysis$treatment, list(analysis$arms[rep_len(arm, nrow(rows))]))

# Repeated measures ----

# A baseline visit is left out: its outcome is blank, or follows from the covariates.
measurements <- function(analysis, trial) {
  design_of <- design_builder(regressions_of(analysis)[[1]])
  design <- design_of(trial$rows)
  modelled <- replace(trial$y, col(trial$y) >= trial$start & trial$strategy != "mar", NA)
  kept <- Filter(function(visit) {
    own <- !is.na(modelled[, visit])
    is_exact <- sum(own) > ncol(design) &&
      max(abs(lm.fit(design[own, , drop = FALSE], modelled[own, visit])$residuals)) <= 1e-9 * max(abs(modelled[own, visit]))
    visit == trial$at || !(is_exact || all(is.na(trial$y[, visit])))
  }, seq_len(ncol(trial$y)))
  list(y = trial$y[, kept, drop = FALSE], modelled = modelled[, kept, drop = FALSE], kept = kept, at = match(trial$at, kept),
       design = design, reference = design_of(rows_in_arm(trial$rows, analysis, 1)), strategy = trial$strategy,
       start = findInterval(trial$start, kept, left.open = TRUE) + 1, arm = arm_of(analysis, trial$rows))
}

# The mixed model for repeated measures. A fit is its coefficients, with a column for each visit, and its covariance.
fit_by_gls <- function(data) {
  y <- data$modelled
  at <- which(!is.na(y), arr.ind = TRUE)
  long <- data.frame(y = y[at], patient = at[, 1], visit = at[, 2])
  long$x <- do.call(cbind, lapply(seq_len(ncol(y)), function(visit) data$design[long$patient, , drop = FALSE] * (long$visit == visit)))
  long <- long[order(long$patient, long$visit), ]
  if (ncol(y) == 1) {
    fit <- nlme::gls(y ~ 0 + x, long)
    return(list(coefficients = cbind(coef(fit)), covariance = cbind(fit$sigma^2)))
  }
  fit <- nlme::gls(y ~ 0 + x, long, nlme::corSymm(form = ~ visit | patient), nlme::varIdent(form = ~ 1 | visit),
                   control = nlme::glsControl(msMaxIter = 500, maxIter = 500, apVar = FALSE))
  correlation <- diag(ncol(y))
  correlation[lower.tri(correlation)] <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  spreads <- fit$sigma * coef(fit$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)[as.character(seq_len(ncol(y)))]
  list(coefficients = matrix(coef(fit), ncol = ncol(y)),
       covariance = (correlation + t(correlation) - diag(ncol(y))) * tcrossprod(spreads))
}

# The same fit by Fisher scoring, since gls is too slow for a jackknife.
fit_by_scoring <- function(design, y, covariance) {
  visits <- ncol(y)
  groups <- lapply(split(seq_len(nrow(y)), drop(is.na(y) %*% 2^seq_len(visits))), function(rows) {
    x <- design[rows, , drop = FALSE]
    list(seen = which(!is.na(y[rows[1], ])), x = x, gram = crossprod(x), y = replace(y, is.na(y), 0)[rows, , drop = FALSE])
  })
  groups <- Filter(function(group) length(group$seen), groups)
  total <- function(part) Reduce(`+`, lapply(groups, part))
  for (iteration in 1:2000) {
    groups <- lapply(groups, function(group) {
      group$precision <- 0 * covariance
      group$precision[group$seen, group$seen] <- solve(covariance[group$seen, group$seen])
      group
    })
    inverse <- chol2inv(chol(total(function(g) kronecker(g$precision, g$gram))))
    coefficients <- matrix(inverse %*% c(total(function(g) crossprod(g$x, g$y) %*% g$precision)), ncol = visits)
    blocks <- matrix(aperm(array(inverse, rep(dim(coefficients), 2)), c(1, 3, 2, 4)), ncol = visits^2)
    score <- total(function(g) {
      squares <- crossprod(g$y - g$x %*% coefficients) + matrix(c(g$gram) %*% blocks, visits)
      g$precision %*% squares %*% g$precision - nrow(g$x) * g$precision
    })
    step <- matrix(solve(total(function(g) nrow(g$x) * kronecker(g$precision, g$precision)), c(score)), visits)
    if (max(abs(step) / tcrossprod(sqrt(diag(covariance)))) < 1e-9) return(list(coefficients = coefficients, covariance = covariance))
    step <- (step + t(step)) / if (iteration < 30) 2 else 4
    while (min(eigen(covariance / 2 + step, TRUE, TRUE)$values) <= 0) step <- step / 2
    covariance <- covariance + step
  }
  stop("the model of the repeated measures did not converge")
}

# One draw of each visit's regression on the design and the earlier visits, as a fit.
draw_regressions <- function(design, y, is_reached, random) {
  visits <- ncol(y)
  on_design <- matrix(0, ncol(design), visits)
  on_visits <- matrix(0, visits, visits)
  sigma <- numeric(visits)
  for (visit in seq_len(visits)) {
    own <- is_reached[, visit]
    fit <- lm.fit(cbind(design, y[, seq_len(visit - 1), drop = FALSE])[own, , drop = FALSE], y[own, visit], tol = 1e-12)
    root <- qr.R(fit$qr)
    sigma[visit] <- sqrt(sum(fit$residuals^2) / random$chi_squared(fit$df.residual))
    draw <- fit$coefficients + sigma[visit] * backsolve(root * sign(diag(root)), random$normal(ncol(root)))
    on_design[, visit] <- head(draw, ncol(design))
    on_visits[seq_len(visit - 1), visit] <- draw[-seq_len(ncol(design))]
  }
  spread <- solve(diag(visits) - on_visits)
  list(coefficients = on_design %*% spread, covariance = crossprod(sigma * spread))
}

# Posterior draws from one chain. Intermittent gaps start at their least-squares predictions, and each is
# redrawn given the patient's other visits up to the last observed one.
draw_fits <- function(data, count, random = own_random) {
  y <- data$modelled
  last <- apply(!is.na(y), 1, function(seen) max(0, which(seen)))
  is_reached <- col(y) <= last
  is_gap <- is_reached & is.na(y)
  if (!any(is_gap)) return(replicate(count, draw_regressions(data$design, y, is_reached, random), simplify = FALSE))
  for (visit in seq_len(ncol(y))) {
    seen <- !is.na(y[, visit])
    y[!seen, visit] <- data$design[!seen, , drop = FALSE] %*% lm.fit(data$design[seen, , drop = FALSE], y[seen, visit])$coefficients
  }
  warm_up <- floor(min(max(log(1e-4) / log(max(colSums(is_gap) / colSums(is_reached))), 30), 500))
  fits <- lapply(seq_len(warm_up + 2 * count), function(step) {
    fit <- draw_regressions(data$design, y, is_reached, random)
    for (visit in which(colSums(is_gap) > 0)) {
      rows <- which(is_gap[, visit])
      normal <- random$normal(length(rows))
      for (end in unique(last[rows])) {
        own <- rows[last[rows] == end]
        precision <- solve(fit$covariance[1:end, 1:end])[, visit]
        residuals <- (y[own, , drop = FALSE] - data$design[own, , drop = FALSE] %*% fit$coefficients)[, 1:end, drop = FALSE]
        y[own, visit] <<- y[own, visit] - residuals %*% precision / precision[visit] + normal[last[rows] == end] / sqrt(precision[visit])
      }
    }
    fit
  })
  fits[warm_up + 2 * seq_len(count) - 1]
}

# The mean and SD of each outcome that is missing at a visit, given all that was observed.
conditional_outcomes <- function(data, fit, visit) {
  rows <- which(is.na(data$y[, visit]))
  found <- list(mean = numeric(length(rows)), sd = numeric(length(rows)))
  patterns <- paste(drop(is.na(data$y) %*% 2^seq_len(ncol(data$y))), data$strategy, data$start)[rows]
  for (group in split(seq_along(rows), patterns)) {
    own <- rows[group]
    start <- data$start[own[1]]
    means <- data$design[own, , drop = FALSE] %*% fit$coefficients
    reference <- data$reference[own, , drop = FALSE] %*% fit$coefficients
    after <- col(means) >= start
    means <- switch(data$strategy[own[1]],
      "jump-to-reference" = ifelse(after, reference, means),
      "copy-reference" = if (visit >= start) reference else ifelse(after, reference, means),
      "copy-increments" = ifelse(after, reference + if (start > 1) (means - reference)[, start - 1] else 0, means),
      means)
    seen <- which(!is.na(data$y[own[1], ]))
    slopes <- if (length(seen)) solve(fit$covariance[seen, seen], fit$covariance[seen, visit]) else numeric()
    found$mean[group] <- means[, visit] + (data$y[own, , drop = FALSE] - means)[, seen, drop = FALSE] %*% slopes
    found$sd[group] <- sqrt(fit$covariance[visit, visit] - sum(slopes * fit$covariance[seen, visit]))
  }
  found
}

# Imputed outcomes ----
# Each function gives those of one completed trial. `shifts` has what is added in each arm.

is_non_responder <- function(trial) (trial$strategy == "non-responder" & trial$start <= trial$at)[trial$imputed]

impute_measures <- function(analysis, trial, data, fit, shifts, normal) {
  rows <- which(is.na(data$y[, data$at]))
  y <- with(conditional_outcomes(data, fit, data$at), mean + sd * normal) + shifts[data$arm[rows]]
  if (is.null(trial$responder)) return(y)
  completed <- trial$rows
  completed[[trial$measured]][rows] <- y
  responds <- as.character(eval(trial$responder, completed, environment(analysis$formula))) == analysis$event
  as.numeric(responds[trial$imputed] & !is_non_responder(trial))
}

# For each imputed row, `f(eta, aux, arm, positions)` under the arm that it follows. `draw` has each regression's.
under_followed_arms <- function(analysis, trial, draw, f) {
  rows <- trial$rows[trial$imputed, , drop = FALSE]
  is_own <- (trial$strategy == "mar" | trial$start > trial$at)[trial$imputed]
  followed <- ifelse(is_own, arm_of(analysis, rows), 1)
  values <- numeric(nrow(rows))
  for (at in seq_along(draw)) for (arm in intersect(trial$regressions[[at]]$arms, followed)) {
    regression <- trial$regressions[[at]]
    own <- which(followed == arm)
    design <- regression$design_of(rows_in_arm(rows[own, , drop = FALSE], analysis, arm))
    eta <- drop(design %*% head(draw[[at]], ncol(design)))
    aux <- unname(draw[[at]][-seq_len(ncol(design))])
    values[own] <- f(eta, aux, arm, own)
  }
  values
}

imputed_shifts <- function(analysis, trial, shifts) shifts[arm_of(analysis, trial$rows)][trial$imputed]

impute_events <- function(analysis, trial, draw, shifts, logistic) {
  log_odds <- under_followed_arms(analysis, trial, draw, function(eta, ...) qlogis(inverse_link(eta, analysis)))
  as.numeric(logistic < log_odds + imputed_shifts(analysis, trial, shifts) & !is_non_responder(trial))
}

# A dropout is followed to an event, or to an end of study that is drawn from the other patients' censoring.
impute_times <- function(analysis, trial, draw, shifts, exponential, uniform) {
  index <- analysis$index
  starts <- replace(numeric(nrow(trial$rows)), trial$fitted, index$.time)[trial$imputed]
  hazards <- exponential * exp(-imputed_shifts(analysis, trial, shifts))
  times <- under_followed_arms(analysis, trial, draw, function(eta, aux, arm, own) {
    baseline <- baseline_in(Find(function(regression) arm %in% regression$arms, trial$regressions)$baseline, arm)
    eta <- eta + sum(aux * baseline$offset)
    aux <- aux[baseline$own]
    event_times(hazards[own] - log_survival(pmax(starts[own], 1e-100), eta, aux, baseline), eta, aux, baseline)
  })
  curve <- survival::survfit(survival::Surv(index$.time, index$.outcome == 0 & !trial$fitted %in% trial$imputed) ~ 1, timefix = FALSE)
  levels <- uniform * c(1, curve$surv)[findInterval(starts, curve$time) + 1]
  ends <- vapply(levels, function(level) c(curve$time[curve$surv < level], max(index$.time))[1], 0)
  cbind(pmin(pmax(times, starts, 1e-8 * ends), ends), times < ends)
}

# Analysing the completed trials ----

# The analysis of other outcomes, with the spline bases and knots of the observed ones.
with_outcomes <- function(analysis, index) {
  analysis$observed <- lapply(regressions_of(analysis), function(regression) {
    replace(regression, "formula", list(terms(model.frame(regression$formula, regression$data))))
  })
  replace(analysis, "index", list(index))
}

completed_rows <- function(analysis, trial, imputed) {
  rows <- trial$rows
  outcomes <- intersect(c(".time", ".outcome"), names(analysis$index))
  rows[outcomes] <- 0
  rows[trial$fitted, outcomes] <- analysis$index[outcomes]
  if (length(trial$imputed)) rows[trial$imputed, outcomes] <- imputed
  replace(rows, ".arm", list(arm_of(analysis, rows)))
}

barnard_rubin <- function(between, within, M, df) {
  missing <- (1 + 1 / M) * between / (within + (1 + 1 / M) * between)
  inverse <- missing^2 / (M - 1) + if (is.finite(df)) 1 / ((df + 1) / (df + 3) * df * (1 - missing)) else 0
  ifelse(inverse > 1e-12, 1 / inverse, Inf)
}

# `fits` has the completed trials' `estimates` and `means`, with a row for each; the effects' covariances `within`,
# by trial; and the mean covariance of the means, `within_means`.
rubins_rules <- function(fits, df, analysis) {
  M <- nrow(fits$estimates)
  between <- cov(fits$estimates)
  within <- apply(fits$within, 2:3, mean)
  covariance <- within + (1 + 1 / M) * between
  effects <- wald_table(colMeans(fits$estimates), covariance, barnard_rubin(diag(between), diag(within), M, df), analysis)
  list(effects = cbind(effects, between = diag(between), within = diag(within)), covariance = covariance,
       plug_in = colMeans(fits$means), plug_in_covariance = fits$within_means + (1 + 1 / M) * cov(fits$means))
}

complete_data_df <- function(analysis, trial) {
  widths <- vapply(regressions_of(analysis), function(r) ncol(design_builder(r)(r$data)), 0)
  if (has_free_scale(analysis)) nrow(trial$rows) - sum(widths) else Inf
}

# The arms' mean designs in each subgroup of the target, with a row for each cell.
mean_designs <- function(analysis) {
  design_of <- design_builder(regressions_of(analysis)[[1]])
  by_arm <- lapply(seq_along(analysis$arms), function(arm) rowsum(design_of(under_arm(analysis, arm)) * target_shares(analysis), analysis$groups))
  do.call(rbind, by_arm)[order(rep(seq_len(max(analysis$groups)), length(by_arm))), , drop = FALSE]
}

# Conditional mean imputation. It gives a function of a visit and the shifts, for the outcome model's coefficients:
# in the first row from all patients, and in each other from all but one.
jackknife_coefficients <- function(data) {
  whole <- fit_by_scoring(data$design, data$modelled, diag(apply(data$modelled, 2, var, na.rm = TRUE), ncol(data$y)))
  is_missing <- is.na(data$y)
  refits <- lapply(0:nrow(data$y), function(left_out) {
    kept <- seq_len(nrow(data$y)) != left_out
    fit <- fit_by_scoring(data$design[kept, , drop = FALSE], data$modelled[kept, , drop = FALSE], whole$covariance)
    decomposed <- qr(data$design[kept, , drop = FALSE], tol = 1e-12)
    lapply(seq_len(ncol(data$y)), function(visit) {
      y <- replace(data$y[, visit], is_missing[, visit], conditional_outcomes(data, fit, visit)$mean)
      qr.coef(decomposed, cbind(y, is_missing[, visit] * outer(data$arm, seq_len(max(data$arm)), "=="))[kept, ])
    })
  })
  function(visit, shifts) do.call(rbind, lapply(refits, function(refit) drop(refit[[visit]] %*% c(1, shifts))))
}

jackknife_covariance <- function(values) (nrow(values) - 2)^2 / (nrow(values) - 1) * cov(values[-1, , drop = FALSE])
