# R's own joining of a subject-level file with rows of visits, and its reading of which outcomes are missing.

labels_in <- function(name, table, rows, reading) {
  values <- read_column(name, table, rows, list(call("factor", as.name(name))), reading)
  if (is.numeric(values)) ifelse(is.na(values), NA, sprintf("%.15g", values)) else as.character(values)
}

# The visits in order of time: by value, by CDISC's column of visit numbers, by the number in each label, or as declared.
ordered_visits <- function(name, table, rows, reading) {
  values <- read_column(name, table, rows, list(as.name(name)), reading)
  visits <- factor(values)
  if (!is.factor(values)) return(visits)
  for (other in Filter(function(other) has_column(table, other), paste0(name, c("N", "NUM")))) {
    numbers <- lapply(split(read_column(other, table, rows, list(as.name(other)), reading), visits), unique)
    if (all(lengths(numbers) == 1) && is.numeric(unlist(numbers)) && !anyNA(numbers)) return(factor(visits, levels(visits)[order(unlist(numbers))]))
  }
  labels <- tolower(levels(visits))
  times <- suppressWarnings(as.numeric(sub("^\\D*?((?<![[:alpha:]])-)?(\\d+(\\.\\d+)?)\\D*$", "\\1\\2", labels, perl = TRUE)))
  is_numbered <- !labels %in% c("screening", "baseline")
  times[!is_numbered] <- ifelse(labels[!is_numbered] == "screening", -Inf, -1e300)
  patterns <- unique(gsub("\\s", "", sub("-?\\d+(\\.\\d+)?", "#", labels[is_numbered])))
  if (anyNA(times) || length(patterns) > 1) visits else factor(visits, levels(visits)[order(times)])
}

# A table with a row for each patient of the population. `read_column` takes its columns from the two files.
join_patients <- function(index, subjects, options, outcome_columns, reading) {
  every <- seq_len(index$rows)
  rows <- rows_meeting(options$subset, index, every, reading)
  found <- labels_in(options$id, index, every, reading)
  population <- if (!is.null(subjects)) rows_meeting(options$subjects_subset, subjects, seq_len(subjects$rows), reading)
  identifiers <- if (is.null(subjects)) unique(found[rows]) else labels_in(options$id, subjects, seq_len(subjects$rows), reading)[population]
  patient <- match(found, identifiers)
  is_related <- !is.na(patient)
  for (name in options$endpoint_columns) {
    endpoints <- as.vector(unclass(stored_column(index, name)))
    is_related <- is_related & endpoints %in% endpoints[rows]
  }
  rows <- rows[!is.na(patient[rows])]
  visits <- if (is.null(options$visit)) factor(rep("", length(rows))) else ordered_visits(options$visit, index, rows, reading)
  if (anyDuplicated(cbind(patient[rows], visits))) stop("a patient has two rows for one visit")
  by_visit <- matrix(NA, length(identifiers), nlevels(visits))
  by_visit[cbind(patient[rows], visits)] <- seq_along(rows)
  at <- if (is.null(options$at)) nlevels(visits) else match(find_level(options$at, levels(visits)), levels(visits))
  list(columns = c(subjects$columns, index$columns), rows = length(identifiers), joined = list(
    index = index, subjects = subjects, population = population, identifiers = identifiers, patient = patient, records = rows,
    related = which(is_related), by_visit = by_visit, visits = levels(visits), at = at, outcome_columns = outcome_columns))
}

joined_column <- function(name, joined, ...) with(joined, {
  if (!is.null(subjects) && has_column(subjects, name)) return(read_column(name, subjects, population, ...))
  if (name %in% outcome_columns) return(read_column(name, index, records, ...)[by_visit[, at]])
  # NULL unless each patient has one value.
  baseline <- function(rows) {
    values <- read_column(name, index, rows, ...)
    known <- which(!is.na(values))
    first <- values[known[match(seq_along(identifiers), patient[rows][known])]]
    if (isTRUE(all.equal(first[patient[rows][known]], values[known], tolerance = 1e-6))) first
  }
  values <- or_else(baseline(records), stop(name, " changes within a patient"))
  wider <- if (anyNA(values)) tryCatch(baseline(related), error = function(condition) NULL)
  if (identical(class(wider), class(values))) wider else values
})

strategy_names <- c("mar", "jump-to-reference", "copy-reference", "copy-increments", "non-responder")

# For each patient: the outcome at each visit, the strategy, the first visit that it affects, and whether the analysed
# outcome is imputed. `measured` is the formula's outcome.
missing_outcomes <- function(table, rows, measured, is_unobserved, events, options, reading) {
  joined <- or_else(table$joined, list(visits = "", at = 1))
  by_visit <- lapply(seq_along(joined$visits), function(visit) {
    if (!is.null(table$joined)) table$joined$at <- visit
    sapply(columns_in(list(measured), names(table$columns)), read_column, table, rows, list(measured), reading, simplify = FALSE)
  })
  is_observed <- do.call(cbind, lapply(by_visit, function(columns) !any_of(lapply(columns, is.na), length(rows))))
  is_observed[, joined$at] <- !is_unobserved
  start <- apply(is_observed, 1, function(seen) max(0, which(seen))) + 1
  strategy <- rep(options$missing_outcomes, length(rows))
  is_common <- options$missing_outcomes == "non-responder"
  if (is_common) start[is_unobserved] <- pmin(start[is_unobserved], joined$at)
  listed <- integer()
  if (!is.null(events)) {
    column <- function(...) labels_in(Filter(function(name) has_column(events, name), c(...))[1], events, seq_len(events$rows), reading)
    listed <- match(column(options$id), labels_in(options$id, table, rows, reading))
    own <- !is.na(listed)
    listed <- listed[own]
    spellings <- c(setNames(strategy_names, gsub("-", "", strategy_names)), setNames(strategy_names[c(2, 2:5)], c("jr", "j2r", "cr", "cir", "nri")))
    strategy[listed] <- spellings[gsub("[^a-z0-9]", "", tolower(column("strategy")[own]))]
    first <- if (is.null(options$visit)) 1 else {
      match(vapply(column(options$visit, "visit")[own], find_level, "", joined$visits), joined$visits)
    }
    start[listed] <- if (is_common) pmin(start[listed], first) else first
  }
  measures <- if (options$has_measures) do.call(cbind, lapply(by_visit, function(columns) as.numeric(evaluate(measured, columns))))
  list(visits = joined$visits, at = joined$at, is_observed = is_observed, strategy = unname(strategy), start = start,
       is_imputed = is_unobserved | (strategy == "non-responder" & start <= joined$at), measures = measures,
       is_listed = if (!is.null(events)) seq_along(rows) %in% listed)
}

# `arm` is each kept patient's position in `arms`, and `lost` that of each who lacks a covariate.
patient_counts <- function(missing, arms, arm, lost, is_omitted) {
  unknown <- anyNA(c(arm, lost))
  count <- function(own, positions = arm) tabulate(replace(positions, is.na(positions), length(arms) + 1)[own], length(arms) + unknown)
  in_force <- ifelse(missing$start <= missing$at, missing$strategy, "mar")
  tally <- function(field, own) nested(field, lapply(setNames(nm = strategy_names), function(name) count(own & in_force == name)))
  imputed <- missing$is_imputed & !is_omitted
  lost <- count(seq_along(lost), lost)
  list2DF(c(list(arm = c(arms, if (unknown) "unknown"), population = count(TRUE) + lost, observed = count(!missing$is_imputed),
                 imputed = count(imputed), left_out = count(missing$is_imputed & is_omitted) + lost), tally("strategies", imputed),
            if (!is.null(missing$is_listed)) tally("intercurrent_events", missing$is_listed & missing$start <= missing$at)))
}

visit_counts <- function(missing, arms, arm) {
  last <- apply(missing$is_observed, 1, function(seen) max(0, which(seen)))
  do.call(rbind, lapply(seq_along(missing$visits), function(visit) {
    data.frame(visit = missing$visits[visit], arm = arms, observed = tabulate(arm[missing$is_observed[, visit]], length(arms)),
               dropped_out = tabulate(arm[last < visit], length(arms)))
  }))
}
