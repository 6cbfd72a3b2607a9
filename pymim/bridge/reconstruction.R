# R's reading of one arm's reconstructed patients: its curve and numbers at risk, at the times asked.

job_kaplan_meier <- function(request) {
  fit <- survival::survfit(survival::Surv(request$time, request$event) ~ 1, timefix = FALSE)
  height <- function(times) c(1, fit$surv)[findInterval(times, fit$time) + 1]
  list(before = height(request$before), after = height(request$after),
       at_risk = summary(fit, times = request$risk_times, extend = TRUE)$n.risk,
       median = unname(summary(fit)$table["median"]))
}
