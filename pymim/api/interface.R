# pymim from R. Load it with: source(reticulate::import("pymim")$r_interface())
#
# reticulate changes some values as it converts a data frame: a missing integer becomes -2147483648, a missing
# logical TRUE, and missing text "NA". So data frames go to pymim as RDS files, and results come back as JSON.

# Takes the arguments of pymim.mim(). A table may be a data frame or a file's path. It returns the result's JSON
# as a list, in which effects, means, unadjusted, indirect and the other tables are data frames.
pymim_fit <- function(formula, index = data, treatment = "", target = NULL, ..., data) {
  folder <- tempfile("pymim")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  for_python <- function(value, name) {
    if (is.data.frame(value)) {
      saveRDS(value, path <- file.path(folder, paste0(name, ".rds")), compress = FALSE)
      return(path)
    }
    if (name == "family" && is.function(value)) value <- value()
    if (inherits(value, "family")) return(sprintf("%s(link = '%s')", value$family, value$link))
    if (is.language(value)) return(paste(deparse(value, width.cutoff = 500), collapse = " "))
    if (anyNA(value, recursive = TRUE)) stop("`", name, "` holds NA. Give it a value, or leave it out.", call. = FALSE)
    if (name %in% c("treatment", "subset", "target_subset", "target_weights", "by", "cluster", "strata") && !is.character(value)) {
      stop("Give `", name, "` as text that names columns, such as \"age\" or \"age >= 18\", and not as their values.", call. = FALSE)
    }
    if (is.list(value)) return(lapply(value, for_python, name))
    plain <- if (is.object(value)) as.character(value) else as.vector(value)
    if (is.null(names(value))) plain else as.list(setNames(plain, names(value)))
  }
  given <- list(formula = formula, index = index, treatment = treatment, target = target, ...)
  if (!all(nzchar(names(given)))) stop("Name each argument after `target`, as in seed = 1.", call. = FALSE)
  given <- Filter(Negate(is.null), given)
  analysis <- reticulate::import("pymim.api.analysis", convert = FALSE)
  result <- do.call(analysis$analyse_quietly, Map(for_python, given, names(given)))
  found <- jsonlite::fromJSON(reticulate::py_to_r(result$to_json()))
  for (at in seq_len(NROW(found$warnings))) warning("[", found$warnings$code[at], "] ", found$warnings$message[at], call. = FALSE)
  found <- lapply(found, function(part) if (identical(part, list())) data.frame() else part)
  structure(c(found, list(summary = reticulate::py_str(result$summary()))), class = "pymim_result")
}

print.pymim_result <- function(x, ...) {
  cat(x$summary, "\n")
  invisible(x)
}
