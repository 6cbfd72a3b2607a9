# What Python can ask of R. A user's text may call only the functions that expressions.R lists.

# Labels are sorted in English order, as the Python engine sorts them.
if (capabilities("ICU")) icuSetCollate(locale = "en_US")
Sys.setenv(TZ = "UTC")

# `tokens` lists the tree with each call after its arguments.
build_formula <- function(tokens) {
  stack <- list()
  for (token in tokens) {
    node <- token$value
    if (token$kind == "name") node <- as.name(node)
    if (token$kind == "call") {
      if (!node %in% formula_functions) stop("a formula may not call ", node)
      taken <- length(stack) - length(token$keywords) + seq_along(token$keywords)
      arguments <- stack[taken]
      if (any(nzchar(token$keywords))) names(arguments) <- token$keywords
      stack[taken] <- NULL
      node <- as.call(c(as.name(node), arguments))
    }
    stack <- c(stack, list(node))
  }
  extras <- list(ns = splines::ns, bs = splines::bs, poly = stats::poly, relevel = stats::relevel,
                 offset = stats::offset, strata = strata)
  eval(stack[[1]], list2env(extras, parent = baseenv()))
}

build_column <- function(column) {
  switch(column$kind, numeric = column$values, logical = as.logical(column$values),
         date = .Date(column$values), time = .POSIXct(column$values, "UTC"),
         factor = factor(column$values, seq_along(column$levels), column$levels, ordered = column$ordered))
}

build_frame <- function(table) list2DF(lapply(table$columns, build_column), table$rows)

build_analysis <- function(request) {
  data <- list(formula = build_formula(request$formula), index = build_frame(request$index),
               target = build_frame(request$target), arms = build_column(request$arms))
  if (!is.null(request$balance)) data$balance <- build_formula(request$balance)
  do.call(specify_analysis, c(data, request$settings))
}

checksum <- function(frame) {
  path <- tempfile()
  on.exit(unlink(path))
  parts <- lapply(frame, function(column) {
    labels <- charToRaw(enc2utf8(paste(levels(column), collapse = "\n")))
    values <- replace(as.double(unclass(column)), is.na(column), Inf)
    c(labels, writeBin(values, raw(), endian = "little"))
  })
  writeBin(c(raw(), unlist(parts, use.names = FALSE)), path)
  unname(tools::md5sum(path))
}

checksums <- function(request) {
  list(index = checksum(build_frame(request$index)), target = checksum(build_frame(request$target)))
}

job_versions <- function(request) {
  packages <- c("rstanarm", "rstan", "boot", "MASS", "posterior", "sandwich", "survival")
  found <- lapply(packages, function(name) {
    if (nzchar(system.file(package = name))) as.character(packageVersion(name))
  })
  c(list(R = as.character(getRversion()), platform = R.version$platform,
         BLAS = basename(extSoftVersion()[["BLAS"]])), setNames(found, packages))
}

run_method <- function(analysis, method, ...) {
  switch(method, mim = mim, bayes_gcomp = bayes_gcomp, bootstrap_gcomp = bootstrap_gcomp, delta_gcomp = delta_gcomp,
         maic = maic, doubly_robust = doubly_robust,
         stop("there is no method ", method))(analysis, ...)
}

posterior_of <- function(model) {
  lapply(model, function(regression) {
    sampler <- rstan::get_sampler_params(regression$fit$stanfit, inc_warmup = FALSE)
    chains <- regression$chains
    list(names = dimnames(chains)[[3]], draws = chains,
         divergences = sum(sapply(sampler, function(chain) sum(chain[, "divergent__"]))))
  })
}

# Only the paper's own steps, and how long they took.
job_effects <- function(request) {
  analysis <- build_analysis(request)
  seconds <- system.time(result <- run_method(analysis, request$method))[["elapsed"]]
  sampling <- sum(unlist(lapply(result$model, function(r) rstan::get_elapsed_time(r$fit$stanfit))))
  effects <- or_else(result_fields(result, request$published, analysis)$indirect, result$effects)
  list(effects = effects, seconds = seconds, sampling_seconds = sampling)
}

# The numbers of a result, without its fitted models.
result_fields <- function(result, published, analysis) {
  kept <- c("effects", "covariance", "analyses", "draws", "means", "succeeded", "plug_in", "plug_in_covariance", "plug_in_effects",
            "known_covariance", "weights")
  answer <- Filter(Negate(is.null), result[intersect(names(result), kept)])
  if (!is.null(published)) answer$indirect <- indirect_comparison(result$effects, published$estimate, published$std_error, analysis$conf_level)
  if (!is.null(analysis$known)) answer$indirect <- unanchored_comparison(result, analysis)
  if (!is.null(answer$indirect)) answer$indirect$df <- or_else(result$effects$df, Inf) * (answer$indirect$variance / result$effects$variance)^2
  null <- null_of(measures_of(analysis, "")$scale)
  for (table in intersect(c("effects", "indirect"), names(answer))) answer[[table]]$p_value <- p_values(answer[[table]], analysis$conf_level, null)
  answer
}

job_fit <- function(request) {
  analysis <- build_analysis(request)
  result <- run_method(analysis, request$method)
  if (request$method == "mim") result$means <- marginal_means(result$model, analysis)
  answer <- result_fields(result, request$published, analysis)
  if (!is.null(result$model)) answer$posterior <- posterior_of(result$model)
  if (isTRUE(request$evidence)) answer$evidence <- gather_evidence(analysis, result, request)
  c(answer, list(checksums = checksums(request)))
}

# Runs two function definitions from the authors' script, and nothing else in it: the rest would
# clear the workspace, install packages and run for hours.
job_authors <- function(request) {
  library(rstanarm)
  library(boot)
  name <- if (request$method == "mim") "mim.wrapper" else "gcomp.ml.wrapper"
  defines <- function(e) {
    is.call(e) && as.character(e[[1]])[1] %in% c("<-", "=") && identical(e[[2]], as.name(name)) &&
      is.call(e[[3]]) && identical(e[[3]][[1]], as.name("function"))
  }
  found <- Filter(defines, as.list(parse(request$script, keep.source = FALSE)))
  if (length(found) != 1) stop("the script must define the function ", name, " once, at its top level")
  wrapper <- eval(found[[1]][[3]], new.env(parent = globalenv()))
  datasets <- list(build_frame(request$index)[c("x1", "x2", "trt", "y")], build_frame(request$target)[c("x1", "x2")])
  settings <- request$settings
  set.seed(settings$seed)
  values <- if (request$method == "mim") {
    wrapper(datasets, settings$M, 2, 2000, 2000 + 2 * settings$M)
  } else {
    wrapper(datasets, settings$resamples)
  }
  list(values = as.numeric(unlist(values)), checksums = checksums(request))
}

job_load <- function(request) length(lapply(c("rstanarm", "boot"), loadNamespace))

job_design <- function(request) designs(build_analysis(request), request$target$rows)

job_diagnostics <- function(request) {
  measures <- list(rhat = posterior::rhat, ess_bulk = posterior::ess_bulk, ess_tail = posterior::ess_tail)
  lapply(measures, function(measure) apply(request$draws, 3, measure))
}

# Never signals: an error or warning goes back as data.
run_job <- function(name, request) {
  warnings <- character()
  # Compiling the many functions that these call once or twice would take longer than running them.
  if (name %in% c("prepare", "figures")) {
    level <- compiler::enableJIT(0)
    on.exit(compiler::enableJIT(level))
  }
  keep <- function(condition) {
    warnings <<- union(warnings, conditionMessage(condition))
    tryInvokeRestart("muffleWarning")
  }
  tryCatch({
    value <- withCallingHandlers(suppressMessages(get(paste0("job_", name))(request)), warning = keep)
    list(value = value, warnings = warnings)
  }, error = function(condition) list(error = conditionMessage(condition), classes = class(condition)))
}
