# R's own preparation of the data: from the source files and the options as the user gave them, to the rows,
# arms, outcomes, weights and subgroups of the analysis.

rows_meeting <- function(condition, table, rows, reading) {
  if (is.null(condition)) return(seq_along(rows))
  nodes <- list(parse_expression(condition))
  names <- columns_in(nodes, names(table$columns))
  which(as.vector(evaluate(nodes[[1]], sapply(names, read_column, table, rows, nodes, reading, simplify = FALSE))))
}

# The expressions in a formula's terms, and those in its offsets.
variables_of <- function(formula, table, options) {
  names <- setdiff(names(table$columns), c("", "Unnamed: 0"))
  names <- names[!tolower(names) %in% tolower(all.vars(formula[[2]]))]
  written <- c(all.vars(formula[[3]]), unlist(options[c("treatment", "by", "cluster", "target_weights")], use.names = FALSE))
  spelt <- ifelse(names %in% written, names, written[match(tolower(names), tolower(written))])
  names <- ifelse(is.na(spelt), names, spelt)
  terms <- terms(structure(formula, class = "formula"), data = list2DF(setNames(as.list(names), names)))
  variables <- as.list(attr(terms, "variables"))[-1]
  list(terms = if (length(attr(terms, "factors"))) variables[rowSums(attr(terms, "factors")) > 0],
       offsets = lapply(variables[attr(terms, "offset")], `[[`, 2))
}

count_missing <- function(absent) Filter(function(count) count > 0, lapply(absent, sum))

any_of <- function(masks, rows) Reduce(`|`, masks, logical(rows))

# Where each column is missing. One that the formula only looks up in a list, or searches, never is.
missing_in <- function(columns, nodes) {
  Map(function(name, column) {
    users <- Filter(function(part) any(vapply(arguments_of(part), identical, NA, as.name(name))), unlist(lapply(nodes, parts_of), recursive = FALSE))
    is_bare <- any(vapply(nodes, identical, NA, as.name(name)))
    is.na(column) & (is_bare || !length(users) || !all(vapply(users, function_of, "") %in% c("%in%", "grepl")))
  }, names(columns), columns)
}

loose <- function(labels) sub("[.]$", "", tolower(gsub("\\s", "", labels)))

# The level that an option names: as it is spelt, or else but for case and spaces, or as a number.
find_level <- function(asked, levels) {
  as_number <- function(text) suppressWarnings(as.numeric(text))
  at <- c(match(asked, levels), match(loose(asked), loose(levels)), match(as_number(asked), as_number(levels), incomparables = NA))
  if (all(is.na(at))) stop("there is no level ", asked)
  levels[na.omit(at)[1]]
}

arms_of <- function(treatment, asked) {
  levels <- levels(factor(treatment))
  words <- "placebo|pbo|plac|control|ctrl|ctl|comparator|reference|sham|vehicle|untreated|usualcare|standardofcare|standardcare|soc|no|none|false"
  controls <- levels[grepl(sprintf("^(%s)(arm|group)?$", words), gsub("[-_.]", "", loose(levels)))]
  if (length(levels) == 1) return(levels)
  union(if (!is.null(asked)) find_level(asked, levels) else c(intersect("0", levels), if (length(controls) == 1) controls, levels)[1], levels)
}

event_of <- function(outcome, asked) {
  levels <- levels(factor(outcome))
  if (nzchar(asked)) return(find_level(asked, levels))
  events <- c(no = "yes", n = "y", false = "true", f = "t", noevent = "event", nonresponder = "responder", "non-responder" = "responder",
              noresponse = "response")
  if (identical(unname(events[loose(levels[2])]), loose(levels[1]))) levels[1] else levels[2]
}

# `labelled` has the codes of any value labels, by name.
code_categories <- function(outcome, given, labelled) {
  found <- levels(as.factor(outcome))
  code_of <- function(levels) {
    codes <- suppressWarnings(as.numeric(levels))
    if (!anyNA(codes) || is.null(labelled)) codes else ifelse(is.na(codes), unname(labelled)[match(levels, tidy_text(names(labelled)))], codes)
  }
  if (length(given) == 1) given <- strsplit(given, ",", fixed = TRUE)[[1]]
  if (!is.null(given) && !is.null(labelled)) found <- c(found, tidy_text(names(labelled))[!labelled %in% code_of(found)])
  at <- match(loose(given), loose(found))
  at[is.na(at)] <- match(suppressWarnings(as.numeric(given)), code_of(found), incomparables = NA)[is.na(at)]
  levels <- if (is.null(given)) found else ifelse(is.na(at), trimws(given), found[at])
  scores <- if (isTRUE(all(diff(code_of(levels)) > 0))) code_of(levels) else seq_along(levels)
  list(y = cbind(as.numeric(match(as.character(outcome), levels))), family = "ordinal", event = paste0(levels, " (", scores, ")", collapse = " < "),
       size = length(levels))
}

# The cause of interest is numbered 1.
code_causes <- function(outcome, asked) {
  states <- attr(outcome, "states")
  causes <- states[sort(unique(outcome[, "status"]))]
  causes <- union(if (nzchar(asked)) find_level(asked, causes), causes)
  list(y = cbind(outcome[, "time"], c(0, match(states, causes))[outcome[, "status"] + 1]), event = paste(causes, collapse = ", "))
}

# `y` is the outcome as the model sees it, and `family` the default where none was given.
code_outcome <- function(outcome, family, asked) {
  if (inherits(outcome, "Surv")) {
    coded <- if (attr(outcome, "type") == "mright") code_causes(outcome, asked) else list(y = unclass(outcome)[, 1:2], event = "")
    return(c(coded, family = if (nzchar(family)) family else "piecewise"))
  }
  if (!nzchar(family)) family <- if (length(unique(outcome)) == 2) "binomial" else "gaussian"
  if (family != "binomial") return(list(y = cbind(as.numeric(outcome)), family = family, event = ""))
  event <- event_of(outcome, asked)
  list(y = cbind(as.numeric(as.character(outcome) == event)), family = family, event = event)
}

# Numbers the combinations of some columns in the order in which they first appear.
group_numbers <- function(names, table, rows, reading) {
  if (!length(names)) return(NULL)
  codes <- lapply(names, function(name) as.integer(factor(read_column(name, table, rows, list(as.name(name)), reading))))
  combined <- do.call(paste, codes)
  match(combined, unique(combined))
}

prepare_trial <- function(tables, options, reading) {
  table <- tables$index
  formula <- parse_expression(options$formula)
  variables <- variables_of(formula, table, options)
  measured <- formula[[2]]
  is_joined <- !is.null(tables$subjects) || !is.null(options$visit)
  if (is_joined) {
    outcome_columns <- setdiff(unlist(lapply(c(measured, variables$offsets), all.vars)), unlist(lapply(variables$terms, all.vars)))
    table <- join_patients(table, tables$subjects, options, outcome_columns, reading)
    options$subset <- NULL
  }
  if (!is.null(options$responder)) formula[[2]] <- call("I", parse_expression(options$responder))
  balance <- if (!is.null(options$balance)) {
    variables_of(call("~", formula[[2]], parse_expression(sub("^[~ ]+", "", options$balance))), table, options)
  }
  responses <- if (function_of(formula[[2]]) == "cbind") unname(arguments_of(formula[[2]])) else list(formula[[2]])
  parts <- if (function_of(formula[[2]]) == "Surv") Filter(Negate(is.character), unname(arguments_of(formula[[2]]))) else responses
  treatment <- if (nzchar(options$treatment)) options$treatment
  nodes <- c(variables$terms, balance$terms, variables$offsets)
  named <- function(nodes) columns_in(nodes, names(table$columns))
  covariates <- setdiff(named(c(variables$terms, balance$terms)), treatment)
  offsets <- named(variables$offsets)

  rows <- in_subset <- rows_meeting(options$subset, table, seq_len(table$rows), reading)
  outside_subset <- or_else(tables$subjects$rows, table$rows) - length(rows)
  columns <- sapply(unique(c(treatment, covariates, offsets, named(parts))), read_column, table, rows,
                    c(parts, nodes, lapply(treatment, as.name)), reading, simplify = FALSE)
  if (length(responses) == 2 && options$outcomes == 1) {
    counts <- rbind(evaluate(responses[[1]], columns), evaluate(responses[[2]], columns))
    columns <- c(lapply(columns, rep, colSums(counts)), list(.success = rep(rep(1:0, ncol(counts)), counts)))
    rows <- rep(rows, colSums(counts))
    responses <- parts <- list(quote(.success))
  }
  absent <- missing_in(columns[unique(c(treatment, covariates, offsets))], c(parts, nodes, lapply(treatment, as.name)))
  needed <- absent[unique(c(offsets, if (options$missing != "impute") c(treatment, covariates)))]
  kept <- !any_of(needed, length(rows))
  is_unobserved <- any_of(lapply(parts, function(part) {
    is_test <- any(vapply(parts_of(part), function_of, "") %in% c("is.na", "%in%", "grepl"))
    if (is_test) is.na(evaluate(part, columns)) else any_of(lapply(columns[named(list(part))], is.na), length(rows))
  }), length(rows))
  if (is_joined) is_unobserved <- is_unobserved | is.na(with(table$joined, by_visit[, at]))
  is_unobserved <- is_unobserved[kept]
  is_omitted <- options$missing_outcomes == "omit"
  missing <- if (is_joined || !is_omitted) missing_outcomes(table, rows[kept], measured, is_unobserved, tables$intercurrent, options, reading)
  is_unobserved <- or_else(missing$is_imputed, is_unobserved)
  fitted <- with_outcome <- which(!is_unobserved)
  if (options$missing_outcomes == "non-responder") fitted <- seq_along(is_unobserved)
  counted <- if (is_omitted) fitted else seq_along(is_unobserved)
  counts <- list(read = outside_subset + length(rows), outside_subset = outside_subset, dropped = sum(!kept), missing = count_missing(needed),
                 imputed = count_missing(lapply(absent[c(treatment, covariates)], `[`, kept)), missing_outcome = sum(is_unobserved & is_omitted),
                 used = length(counted))
  lost <- if (is.null(treatment)) rep("the study", sum(!kept)) else as.character(columns[[treatment]][!kept])
  columns <- lapply(columns, `[`, kept)
  rows <- rows[kept]

  arm <- if (is.null(treatment)) rep("the study", length(rows)) else columns[[treatment]]
  arms <- arms_of(arm, options$reference)
  if (!is.null(treatment) && (length(arms) == 1 || is.factor(arm) && !is.ordered(arm))) columns[[treatment]] <- factor(arm, arms)
  arm <- match(as.character(arm), arms)
  events <- if (length(responses) > 1 && length(options$event) == 1) scan(text = options$event, what = "", sep = ",", quiet = TRUE) else options$event
  outcomes <- Map(function(response, family, event) {
    observed <- lapply(columns, `[`, with_outcome)
    outcome <- if (is.name(response)) observed[[as.character(response)]] else evaluate(response, observed)
    coded <- if (family != "ordinal" && is.null(options$levels)) code_outcome(outcome, family, event) else {
      code_categories(outcome, options$levels, if (is.name(response)) value_labels(table, as.character(response)))
    }
    worst <- if (is.null(coded$size)) 0 else if (identical(options$better, "lower")) coded$size else 1
    if (length(fitted) > length(with_outcome)) coded$y <- cbind(replace(0 * fitted + worst, with_outcome, coded$y))
    coded
  }, responses, or_else(options$family, ""), or_else(events, ""))
  if (!is.null(options$dropout)) {
    censored <- fitted[outcomes[[1]]$y[, 2] == 0]
    dropouts <- censored[rows_meeting(options$dropout, table, rows[censored], reading)]
    missing$start[dropouts] <- 1
    missing$is_imputed[dropouts] <- TRUE
  }
  if (!is.null(missing)) counts$by_arm <- as_rows(patient_counts(missing, arms, arm, match(lost, arms), is_omitted))
  cluster <- group_numbers(options$cluster, table, rows, reading)
  strata <- group_numbers(options$strata, table, rows, reading)
  counts$arms <- as.list(setNames(tabulate(arm[counted], length(arms)), arms))
  if (!is.null(cluster)) counts$clusters <- length(unique(cluster[fitted]))
  if (!is.null(strata)) counts$strata <- max(strata)
  if (!is.null(options$patient)) {
    patients <- as.vector(unclass(stored_column(table, options$patient)))
    count <- function(identifiers) length(setdiff(identifiers, c("", NA)))
    counts$patients <- list(in_file = count(patients), not_analysed = count(patients) - count(patients[rows[fitted]]))
  }
  list(read = table$rows, in_subset = if (!is.null(options$subset)) in_subset, rows = rows, fitted = fitted, columns = columns[unique(c(treatment, covariates, offsets))], arms = arms,
       study = if (!is.null(options$study_id)) as.character(read_column(options$study_id, table, rows, list(call("factor", as.name(options$study_id))), reading)),
       outcomes = outcomes, cluster = cluster, strata = strata, counts = counts, identifiers = table$joined$identifiers, missing = missing,
       visit_counts = if (!is.null(options$visit)) as_rows(visit_counts(missing, arms, arm)),
       table = table, treatment = treatment, nodes = nodes, covariates = setdiff(covariates, options$unmeasured), offsets = offsets)
}

# Without a `table`, the trial is its own target.
prepare_target <- function(table, trial, options, reading) {
  is_own <- is.null(table)
  table <- or_else(table, trial$table)
  candidates <- if (is_own) trial$rows else seq_len(table$rows)
  chosen <- rows_meeting(options$target_subset, table, candidates, reading)
  if (!is.null(options$target_arm)) {
    is_member <- as.character(trial$columns[[trial$treatment]]) %in% find_level(options$target_arm, trial$arms)
    chosen <- intersect(seq_along(candidates)[chosen], which(is_member))
  }
  is_narrowed <- is_own && any(trial$study %in% options$target_study)
  if (is_narrowed) chosen <- intersect(chosen, which(trial$study == options$target_study))
  rows <- candidates[chosen]
  has_offset <- all(has_column(table, trial$offsets)) && !(is_own && isTRUE(options$per_unit_exposure))
  columns <- sapply(as.character(unique(c(trial$covariates, if (has_offset || is_own) trial$offsets))), function(name) {
    if (is_own) trial$columns[[name]][chosen] else read_like(name, trial$columns[[name]], trial$table, table, rows, trial$nodes, reading)
  }, simplify = FALSE)
  extras <- sapply(as.character(c(options$target_weights, options$by)), function(name) {
    read_column(name, table, rows, list(as.name(name)), reading)
  }, simplify = FALSE)
  absent <- missing_in(columns, trial$nodes)
  imputable <- if (options$missing == "impute") setdiff(trial$covariates, trial$offsets)
  needed <- modifyList(absent[setdiff(names(absent), imputable)], lapply(extras, is.na))
  is_complete <- !any_of(needed, length(rows))
  weights <- if (!is.null(options$target_weights)) as.numeric(extras[[options$target_weights]])
  kept <- which(is_complete & or_else(weights, 1) > 0)
  counts <- list(read = length(candidates), outside_subset = length(candidates) - length(rows), dropped = sum(!is_complete),
                 missing = count_missing(needed), zero_weight = sum(is_complete) - length(kept),
                 imputed = count_missing(lapply(absent, `[`, kept)), used = length(kept))
  if (!is.null(weights)) {
    weights <- weights[kept] / mean(weights[kept])
    counts$effective_size <- sum(weights)^2 / sum(weights^2)
  }
  list(read = table$rows, in_subset = if (is_narrowed || !is.null(c(options$target_subset, options$target_arm))) rows, rows = rows[kept], columns = lapply(columns, `[`, kept), has_offset = has_offset, weights = weights,
       subgroup = if (!is.null(options$by)) described(factor(extras[[options$by]][kept])), counts = counts)
}

# The patients of another study, by the names that docs/indirect.md gives their columns.
prepare_patients <- function(table, reading) {
  column <- function(...) {
    at <- which(sub(" *[(].*[)]", "", tolower(names(table$columns))) %in% c(...))
    if (length(at)) read_column(names(table$columns)[at[1]], table, seq_len(table$rows), list(), reading)
  }
  time <- column("time", "aval", "t", "days", "weeks", "months", "years")
  y <- survival::Surv(time, or_else(column("event", "status"), column("cnsr") == 0))
  arm <- column("arm", "trt", "treatment", "treat", "group", "trt01p", "trtp", "trt01a", "trta", "actarm")
  lapply(split(seq_along(time), or_else(arm, "all")), function(rows) unclass(y)[rows, 1:2, drop = FALSE])
}

# The reverse of build_column.
described <- function(column) {
  kind <- if (is.factor(column)) "factor" else if (is.logical(column)) "logical" else switch(class(column)[1], Date = "date", POSIXct = "time", "numeric")
  list(kind = kind, values = as.numeric(unclass(column)), levels = levels(column), ordered = is.ordered(column))
}

# If a reader fails, the answer is only its message, and Python then hands over that table's raw columns.
job_prepare <- function(request) {
  tables <- lapply(request$sources, function(source) {
    tryCatch(c(read_source(source), source[c("decimal_marks", "mixed")]), error = conditionMessage, warning = conditionMessage)
  })
  if (length(unread <- Filter(is.character, tables))) return(list(unread = unread))
  options <- request$options
  reading <- list(na_values = options$na_values)
  trial <- prepare_trial(tables, options, reading)
  target <- prepare_target(tables$target, trial, options, reading)
  target$columns <- lapply(target$columns, described)
  trial$columns <- lapply(trial$columns, described)
  list(index = trial[c("read", "in_subset", "rows", "fitted", "columns", "arms", "outcomes", "cluster", "strata", "counts",
                    "study", "identifiers", "missing", "visit_counts")], target = target,
       patients = if (!is.null(tables$comparator_data)) prepare_patients(tables$comparator_data, reading),
       expressions = lapply(request$expressions, function(text) spelt_out(parse_expression(text))))
}
