# Saves each class of column in each format that takes it, reads it back, and prints what R sees:
# format, class, kind, then "values" and the values, or a condition and the rows that meet it.
suppressMessages({library(haven); library(data.table); library(bit64)})
Sys.setenv(TZ = "UTC")
n <- c(3, 1, NA, 2, 3, 1)
words <- c("b", "a", NA, "caf\u00e9", "b", "a")
day <- as.Date("2020-02-24") + n
moment <- as.POSIXct("2020-02-24 10:30:00") + n * 86400
three <- c(low = 1, mid = 2, high = 3)
usable <- list(
  logical = n > 1, integer = as.integer(n), double = n / 8 - 0.25, nan = c(n[-3], NaN),
  sequence = 1:6, sorted = sort(n, na.last = TRUE), named = setNames(n, letters[1:6]),
  character = words, blank = replace(words, 2, ""), latin1 = iconv(words, "UTF-8", "latin1"),
  deferred = as.character(n * 100), factor = factor(words, c("b", "caf\u00e9", "a")),
  blank_level = factor(replace(words, 2, "")), ordered = ordered(words),
  Date = day, early_Date = day - 30000, POSIXct = moment,
  difftime = as.difftime(n, units = "weeks"), AsIs = I(n), AsIs_text = I(words),
  scaled = scale(n), ts = ts(n), array = array(n), noquote = noquote(words),
  labelled = labelled(n, three), labelled_integer = labelled(as.integer(n), c(a = 1L, b = 2L, c = 3L)),
  partly_labelled = labelled(n, three[3]), no_labels = labelled(n, label = "A title"),
  labelled_text = labelled(words, c(First = "a", Second = "b", Third = "caf\u00e9")),
  tagged_na = labelled(replace(n, 3, tagged_na("a")), c(three, refused = tagged_na("a"))),
  special_na = replace(n, 3, tagged_na("A")),
  na_values = labelled_spss(replace(n, 1, 999), c(unknown = 999), na_values = 999),
  na_range = labelled_spss(replace(n, 1, 98), c(three, unknown = 98), na_range = c(90, Inf)),
  na_text = labelled_spss(replace(words, 1, "x"), na_values = "x"),
  hms = hms::hms(n * 3601), IDate = as.IDate(day), ITime = as.ITime(n * 3601),
  integer64 = as.integer64(n * 3e9)
)
refused <- list(
  complex = n + 1i, raw = as.raw(1:6), list = as.list(n), matrix = cbind(n, n),
  frame = data.frame(n), POSIXlt = as.POSIXlt(moment), roman = as.roman(n),
  octmode = as.octmode(n), hexmode = as.hexmode(n), version = numeric_version(1:6),
  unknown = structure(n, class = "centimetres")
)

as_text <- function(path) {
  d <- read.csv(path, encoding = "UTF-8", colClasses = if (grepl("integer64", path)) "numeric" else NA)
  if (any(grepl("^\\d{4}-.*:", d$x))) d$x <- as.POSIXct(sub("T", " ", d$x), format = "%F %T")
  else if (any(grepl("^\\d{4}-", d$x))) d$x <- as.Date(d$x)
  d
}
own <- list(
  rds = list(saveRDS, readRDS),
  old.rds = list(function(d, path) saveRDS(d, path, version = 2, compress = "bzip2"), readRDS),
  ascii.rds = list(function(d, path) saveRDS(d, path, ascii = TRUE), readRDS),
  RData = list(function(d, path) save(d, file = path), function(path) get(load(path)))
)
foreign <- list(
  csv = list(function(d, path) write.csv(d, path, row.names = FALSE), as_text),
  fwrite.csv = list(function(d, path) fwrite(transform(d, x = if (is.character(x)) enc2utf8(x) else x), path), as_text),
  xpt = list(function(d, path) write_xpt(d, path, name = "D"), read_xpt),
  v5.xpt = list(function(d, path) write_xpt(d, path, version = 5, name = "D"), read_xpt),
  sas7bdat = list(write_sas, read_sas), dta = list(write_dta, read_dta),
  sav = list(write_sav, read_sav)
)

say <- function(...) cat(paste(c(...), collapse = "\t"), "\n", sep = "")
describe <- function(format, class, x) {
  if (inherits(x, "haven_labelled")) x <- zap_missing(x)
  codes <- if (is.labelled(x)) zap_labels(x) else x
  labelled <- is.labelled(x) && all(setdiff(codes, c(NA, "")) %in% attr(x, "labels"))
  shown <- if (labelled) as_factor(x) else codes
  kind <- if (is.factor(shown)) "factor" else if (is.character(shown)) "text" else
    if (inherits(x, "Date")) "date" else if (inherits(x, "POSIXct")) "time" else
    if (is.logical(x)) "logical" else "number"
  is_text <- kind %in% c("factor", "text")
  values <- if (is_text) as.character(shown) else sprintf("%.17g", as.numeric(shown))
  say(format, class, kind, "values", ifelse(is.na(shown), "NA", values))
  if (kind == "factor") say(format, class, kind, "levels", setdiff(levels(droplevels(shown)), ""))
  last <- codes[5]
  literal <- if (is.character(codes) || is.factor(codes) || kind %in% c("date", "time"))
    sprintf('"%s"', as.character(last)) else sprintf("%.17g", as.numeric(last))
  conditions <- c("is.na(x)", paste(c("x ==", "x !="), literal))
  if (!is_text || is.numeric(codes)) conditions <- c(conditions, paste("x <", literal))
  if (is_text && "" %in% values) conditions <- c(conditions, 'x == ""', 'x %in% c("")')
  if (kind == "date") conditions <- c(conditions, sprintf("x - as.Date(%s) == -1", literal))
  for (condition in conditions) {
    seen <- if (grepl('""', condition)) shown else if (inherits(x, "ITime")) as.integer(x) else codes
    say(format, class, kind, condition, which(as.vector(eval(str2lang(condition), list(x = seen)))))
  }
}

frame_of <- function(x) structure(list(id = 1:6, x = x), class = "data.frame", row.names = c(NA, -6L))
formats <- c(own, foreign)
for (format in names(formats)) for (class in names(usable)) {
  path <- paste(class, format, sep = ".")
  if (path == "IDate.sav") next  # haven overflows, and saves dates in 1514
  d <- frame_of(usable[[class]])
  back <- try(suppressWarnings({formats[[format]][[1]](d, path); formats[[format]][[2]](path)}), TRUE)
  if (!inherits(back, "try-error")) describe(format, class, back$x)
}
for (format in names(own)) for (class in names(refused)) {
  own[[format]][[1]](frame_of(refused[[class]]), paste(class, format, sep = "."))
  say(format, class, "refused", "values")
}

# A workspace in which everything but the data frame is in the way.
d <- data.table(id = 1:6, x = n)
model <- glm(x ~ id, data = d)
compiled <- compiler::cmpfun(function(a, ...) { for (i in a) if (i > 1) print(sum(i, ...)); function() a })
Person <- setRefClass("Person", fields = list(age = "numeric"))
others <- list(Person$new(age = 1), as.environment("package:stats"), asNamespace("stats"), sum, `if`,
               quote(f(x, )), expression(1), as.raw(1), rlang::new_weakref(new.env()), y ~ x)
for (i in 1:2000) assign(paste0("v", i), i)
kept <- c("model", "compiled", "others", paste0("v", 1:2000), "d")
save(list = kept, file = "workspace.RData")
save(list = kept, file = "workspace.ascii.RData", ascii = TRUE)
