# The settings of one analysis. `index` holds complete rows only.
#
# arms     the values of the treatment column, the reference first
# event    the outcome value that counts as the event, or the cause among competing risks
# family   "binomial", "gaussian", "poisson", "negative-binomial" or "gamma"; "ordinal"; or for Surv(), one
#          of those in survival_models.R
# scale    one or more of "log-or", "log-rr", "rd" and "md"; for Surv(), "log-hr", "rmst" and "survival"; for
#          competing risks, "rd", "log-rr" and "time-lost"; for ordinal, "mann-whitney", "log-win-odds", "md", "log-or", "rd"
# levels, scores, worst   for ordinal: the categories, lowest first, their scores, and the number of a non-responder's
# horizon, knots   for Surv(): the end of the effects, and a baseline's inner knots
# knot_placement   "adaptive" or "quantiles", for a piecewise baseline's default knots
# separate, baselines   whether each arm has its own model, or only its own baseline hazard or cut points
# ties     "breslow" or "efron", in Cox models of observed data
# groups   each target row's subgroup, numbered from 1
# priors   a list with any of prior, intercept, aux, interactions, and coefficients (a named list);
#          each is a list of distribution, location, scale, df and autoscale
# prior_scaling   "rstanarm", or "qr" for default priors on the orthonormalized design
# concentration   if given, the target is reweighted in each draw (the Bayesian bootstrap)
# variance   "model", "robust" or "ye"; or, for weights, "fitted-weights" or "bootstrap"
# cluster, strata   each row of the trial's cluster or stratum, as a number
# own_target   where the trial is its own target, the number of each row's patient or cluster:
#              a list of those in the `index` and those in the `target`
# known    for an unanchored comparison, the published arm: its mean and covariance, or its patients' time
#          and event
# balance  for maic and doubly_robust, a formula of the terms to match; exact_weights are the target's for it
# balance_arms   whether each arm is weighted to the target separately
# propensity   whether those two weight by the propensity score instead, with `balance` as its model
# target_arms   for those two, the numbers of the arms whose patients are the target, if any are
# non_responders   the positions of the rows whose outcome is counted as not the event
# per_unit_exposure   whether the target lacks the offset's columns, and is predicted with none

specify_analysis <- function(formula, index, treatment, target = index, arms = c(0, 1), event = "1",
                             family = "binomial", link = "logit", scale = "log-or",
                             M = 1000, resamples = 1000, synthesis = "fixed", size = NULL,
                             pooling = "rules", conf_level = 0.95, priors = list(), prior_scaling = "rstanarm",
                             separate = FALSE, weights = NULL, groups = rep(1, nrow(target)),
                             concentration = NULL, variance = "model", cluster = NULL, strata = NULL,
                             own_target = NULL, per_unit_exposure = FALSE, horizon = NULL, knots = NULL,
                             baselines = FALSE, knot_placement = "adaptive", ties = "breslow", balance_arms = FALSE,
                             known = NULL, balance = NULL, exact_weights = NULL, non_responders = NULL,
                             levels = NULL, scores = NULL, worst = NULL, propensity = FALSE, target_arms = NULL, seed = 1) {
  force(groups)
  force(target)
  # pymim writes .unused for a variable whose terms were all removed.
  if (".unused" %in% all.vars(formula)) index$.unused <- target$.unused <- 0
  require_columns(c(all.vars(formula), treatment), index, "trial")
  outcome <- eval(formula[[2]], c(index, list(Surv = function(...) survival::Surv(...))), environment(formula))
  formula[[2]] <- quote(.outcome)
  if (!is.null(balance)) balance[[2]] <- quote(.outcome)
  index$.cluster <- cluster
  # predict() wants the offset's columns even where the offset is then taken out.
  offsets <- formula_variables(formula)[attr(terms(formula), "offset")]
  if (per_unit_exposure) {
    for (name in setdiff(unlist(lapply(offsets, all.vars)), names(target))) target[[name]] <- index[[name]][1]
  }
  require_columns(setdiff(all.vars(formula[[3]]), treatment), target, "target")
  has_offset <- !per_unit_exposure
  analysis <- read_outcome(outcome, mget(c(names(formals()), "has_offset")))
  if (is.null(known)) analysis else against_known_arm(analysis, known)
}

read_outcome.default <- function(outcome, analysis) {
  if (analysis$family == "ordinal") return(read_categories(outcome, analysis))
  if (analysis$family == "binomial") outcome <- as.character(outcome) == analysis$event
  analysis$index$.outcome <- replace(as.numeric(outcome), analysis$non_responders, 0)
  structure(analysis, class = "mean_outcome")
}

or_else <- function(value, default) if (is.null(value)) default else value

require_columns <- function(wanted, rows, role) {
  absent <- setdiff(wanted, c(names(rows), "T", "F"))
  if (length(absent)) stop("the ", role, " has no column ", absent[1], call. = FALSE)
}

# In a regression, strata are a factor of every combination.
strata <- function(..., drop = TRUE) interaction(..., sep = ", ", lex.order = TRUE)

# The number of each patient's arm.
arm_of <- function(analysis, index = analysis$index) {
  if (length(analysis$arms) == 1) rep(1L, nrow(index)) else match(index[[analysis$treatment]], analysis$arms)
}

# The target as if everyone had been given one arm.
under_arm <- function(analysis, arm) {
  rows <- analysis$target
  rows[[analysis$treatment]] <- analysis$arms[rep(arm, nrow(rows))]
  rows
}

formula_variables <- function(formula) as.list(attr(terms(formula), "variables"))[-1]

offset_in <- function(formula, rows) {
  offsets <- formula_variables(formula)[attr(terms(formula), "offset")]
  Reduce(`+`, lapply(offsets, eval, rows, environment(formula)), rep(0, nrow(rows)))
}

reads_treatment <- function(formula, analysis) {
  vapply(formula_variables(formula), function(v) analysis$treatment %in% all.vars(v), NA)
}

# The formula within one arm: every term loses its variables that read the treatment.
formula_within_arm <- function(analysis) {
  formula <- analysis$formula
  variables <- formula_variables(formula)
  kept <- attr(terms(formula), "factors") > 0 & !reads_treatment(formula, analysis)
  join <- function(operator, parts) Reduce(function(a, b) call(operator, a, b), parts)
  parts <- lapply(which(colSums(kept) > 0), function(term) join(":", variables[kept[, term]]))
  formula[[3]] <- join("+", c(list(1), parts, variables[attr(terms(formula), "offset")]))
  formula
}

# The regressions to fit: one, or one for each arm; and that for each competing cause.
regressions_of <- function(analysis, index = analysis$index) {
  arms <- seq_along(analysis$arms)
  regressions <- if (!analysis$separate) list(list(formula = analysis$formula, data = index, arms = arms)) else {
    lapply(arms, function(arm) {
      own <- which(index[[analysis$treatment]] == analysis$arms[arm])
      list(formula = formula_within_arm(analysis), data = index[own, , drop = FALSE], arms = arm)
    })
  }
  if (!is.null(analysis$causes)) regressions <- by_cause(regressions, analysis)
  if (is.null(analysis$observed)) return(lapply(regressions, complete_regression, analysis))
  # A completed trial keeps the bases and knots of the observed one.
  Map(function(observed, own) replace(observed, "data", list(own$data)), analysis$observed, regressions)
}

complete_regression.mean_outcome <- function(regression, analysis) regression

inverse_link <- function(eta, analysis) {
  switch(analysis$link, logit = plogis(eta), probit = pnorm(eta), cloglog = -expm1(-exp(eta)),
         log = exp(eta), identity = eta)
}

# Builds the design of other rows, with the levels and bases of the fitted ones.
design_builder <- function(regression) {
  frame <- model.frame(regression$formula, regression$data, drop.unused.levels = TRUE)
  right <- delete.response(terms(frame))
  contrasts <- attr(model.matrix(right, frame), "contrasts")
  levels <- .getXlevels(terms(frame), frame)
  function(rows) model.matrix(right, model.frame(right, rows, xlev = levels), contrasts)
}

outcome_variance <- function(mu, aux, analysis) {
  switch(analysis$family, "binomial" = mu * (1 - mu), "gaussian" = 0 * mu + aux^2, "poisson" = mu,
         "negative-binomial" = mu + mu^2 / aux, "gamma" = mu^2 / aux)
}

# One set of weights for the target's rows.
target_weights <- function(analysis) {
  rows <- nrow(analysis$target)
  given <- if (is.null(analysis$weights)) rep(1, rows) else analysis$weights
  if (is.null(analysis$concentration)) given else given * rgamma(rows, analysis$concentration)
}

# `predictions` holds each arm's conditional means. The result is ordered by subgroup, then arm.
average_over_target <- function(predictions, analysis) {
  weights <- target_weights(analysis)
  totals <- rowsum(do.call(cbind, predictions) * weights, analysis$groups)
  as.vector(t(totals / as.vector(rowsum(weights, analysis$groups))))
}
