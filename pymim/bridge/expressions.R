# Formulas and conditions as the user wrote them. R parses the text itself, and calls only the listed functions.

formula_functions <- c(
  "~", "+", "-", "*", "/", ":", "^", "(", "%%", "%/%", "%in%", "==", "!=", "<", ">", "<=", ">=", "!",
  "&", "|", "I", "c", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceiling",
  "pmin", "pmax", "as.numeric", "as.integer", "is.na", "ifelse", "cut", "factor", "as.factor",
  "ordered", "as.ordered", "relevel", "scale", "poly", "ns", "bs", "offset", "as.character",
  "grepl", "as.Date", "difftime", "interaction", "strata", "Surv", "s")
factor_functions <- c("factor", "as.factor", "ordered", "as.ordered", "relevel")
equality_tests <- c("==", "!=", "%in%")

function_of <- function(node) if (is.call(node)) as.character(node[[1]]) else ""

arguments_of <- function(node) if (is.call(node)) as.list(node)[-1] else list()

# Every part, with arguments before their call.
parts_of <- function(node) c(unlist(lapply(unname(arguments_of(node)), parts_of), recursive = FALSE), list(node))

parse_expression <- function(text) {
  checked <- function(node) {
    if (!is.call(node)) return(node)
    name <- sub("^(splines|stats|base|survival|rms)::", "", paste(deparse(node[[1]], backtick = FALSE), collapse = ""))
    name <- switch(name, "&&" = "&", "||" = "|", name)
    if (!name %in% c(formula_functions, "cbind", "rcs")) stop("an expression may not call ", name)
    as.call(c(as.name(name), lapply(arguments_of(node), checked)))
  }
  # The brackets let the text run over several lines.
  checked(str2lang(paste0("(", tidy_text(text), ")")))[[2]]
}

# Each part in words, for comparing the two parsers.
spelt_out <- function(node) {
  vapply(parts_of(node), function(part) {
    if (is.call(part)) paste(function_of(part), length(part) - 1) else if (is.numeric(part)) sprintf("%.12g", part) else as.character(part)
  }, "")
}

# R before 4.3 compares a date with a time, and looks for a date among text, by the stored numbers.
on_one_clock <- function(compare) function(left, right) {
  timed <- function(side) if (inherits(side, "Date")) .POSIXct(unclass(side) * 86400, "UTC") else side
  if (inherits(left, "POSIXct") || inherits(right, "POSIXct")) compare(timed(left), timed(right)) else compare(left, right)
}

is_among <- function(x, listed) {
  if (inherits(x, c("Date", "POSIXct")) && is.character(listed)) x <- as.character(x)
  x %in% listed
}

# No other function can be reached from here.
evaluate <- function(node, columns) {
  from_base <- mget(intersect(formula_functions, ls(baseenv())), baseenv())
  comparisons <- lapply(from_base[c("==", "!=", "<", ">", "<=", ">=")], on_one_clock)
  others <- list(`%in%` = is_among, relevel = stats::relevel, strata = strata, Surv = function(...) survival::Surv(...),
                 as.Date = function(x) as.Date(replace(x, x %in% "", NA)), pi = pi, T = TRUE, F = FALSE)
  allowed <- list2env(modifyList(from_base, c(comparisons, others)), parent = emptyenv())
  # Surv() takes a status's first level for censoring, so there the order matters.
  as_text <- function(x) if (is.factor(x) && !is.ordered(x) && function_of(node) != "Surv") as.character(x) else x
  eval(node, lapply(columns, as_text), allowed)
}

# The columns that some expressions read. `names` are the table's, which may hide R's constants.
columns_in <- function(nodes, names) {
  setdiff(unlist(lapply(nodes, all.vars)), setdiff(c("T", "F", "pi"), names))
}

without_brackets <- function(node) if (function_of(node) %in% c("(", "I")) without_brackets(node[[2]]) else node

# What some expressions ask of a column. That decides how its blanks and value labels are read.
usage_of <- function(name, nodes) {
  is_column <- function(node) identical(without_brackets(node), as.name(name))
  holds <- function(node) {
    node <- without_brackets(node)
    is_column(node) || (function_of(node) %in% c(factor_functions, "as.character") && holds(node[[2]]))
  }
  reaches_model <- function(node) {
    is_column(node) || (!function_of(node) %in% c(equality_tests, "is.na", "grepl") && any(vapply(arguments_of(node), reaches_model, NA)))
  }
  calls <- Filter(function(part) !function_of(part) %in% c("(", "I") && any(vapply(arguments_of(part), holds, NA)),
                  unlist(lapply(nodes, parts_of), recursive = FALSE))
  functions <- vapply(calls, function_of, "")
  set_against <- lapply(calls, function(call) {
    others <- if (function_of(call) %in% equality_tests) Filter(Negate(holds), arguments_of(call))
    if (function_of(call) %in% c("factor", "ordered")) others <- list(match.call(factor, call)$levels)
    Filter(function(part) !is.call(part) && !is.null(part), unlist(lapply(unname(others), parts_of), recursive = FALSE))
  })
  against_numbers <- vapply(set_against, function(parts) {
    !any(vapply(parts, is.character, NA)) && !all(vapply(parts, is.logical, NA))
  }, NA)
  keeps_labels <- c(equality_tests, factor_functions, "is.na", "grepl", "interaction", "strata", "as.character", "as.Date", "cbind")
  in_arithmetic <- !functions %in% keeps_labels & vapply(calls, function(call) any(vapply(arguments_of(call), is_column, NA)), NA)
  list(functions = functions, bare = any(vapply(nodes, is_column, NA)), only_tested = !any(vapply(nodes, reaches_model, NA)),
       as_number = any(against_numbers, in_arithmetic), texts = unlist(Filter(is.character, unlist(set_against, recursive = FALSE))))
}
