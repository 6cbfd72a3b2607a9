# Gives a column its type and its missing values, by the rules in docs/data.md. The result is numeric, logical,
# a date or a factor.

# Stands for "NA" in quotes, which R writes for that label and then reads back as missing.
quoted_na <- "\001NA"
missing_labels <- c("NA", ".")
missing_numbers <- c("", missing_labels, quoted_na, "NaN", "nan", "NAN", "N/A", "n/a", "na", "#N/A", "NULL", "null", "<NA>", "\\N")

# In UTF-8, with accents composed, and without spaces at the ends.
tidy_text <- function(text, encoding = NULL) {
  distinct <- tidy <- unique(text)
  is_foreign <- !validUTF8(tidy)
  tidy[is_foreign] <- iconv(tidy[is_foreign], if (grepl("^UTF", or_else(encoding, "UTF"))) "CP1252" else encoding, "UTF-8")
  spaces <- " \t\r\n"
  if (any(grepl("[^\001-\177]", tidy, useBytes = TRUE))) {
    tidy <- utf8::utf8_normalize(enc2utf8(tidy))
    spaces <- paste0(spaces, intToUtf8(c(0xA0, 0x202F, 0x200B, 0xFEFF)))
  }
  trimws(tidy, whitespace = sprintf("[%s]", spaces))[match(text, distinct)]
}

# NULL unless every cell is a number with this decimal mark, perhaps with its thousands grouped.
numbers_in <- function(text, mark) {
  group <- sprintf("[%s '%s]", if (mark == ".") "," else ".", intToUtf8(c(0xA0, 0x202F)))
  text <- chartr(intToUtf8(0x2212), "-", text)
  pattern <- sprintf("^[-+]?((\\d+|[1-9]\\d{0,2}(%s\\d{3})+)([%s]\\d*)?|[%s]\\d+)(e[-+]?\\d+)?$|^[-+]?inf(inity)?$", group, mark, mark)
  if (all(is.na(text) | grepl(pattern, text, perl = TRUE, ignore.case = TRUE))) {
    as.numeric(type.convert(gsub(group, "", text), dec = mark, as.is = TRUE))
  }
}

# NULL unless every cell is a date in ISO 8601.
dates_in <- function(text) {
  pattern <- "^(\\d{4}-\\d\\d-\\d\\d)(?:[T ](\\d\\d):(\\d\\d)(?::(\\d\\d(?:\\.\\d+)?))?(?: ?Z| UTC|([-+])(\\d\\d):?(\\d\\d)?)?)?$"
  if (!all(is.na(text) | grepl(pattern, text, perl = TRUE))) return(NULL)
  part <- function(at) sub(pattern, paste0("\\", at), text, perl = TRUE)
  count <- function(at) as.numeric(sub("^$", "0", part(at)))
  ahead <- ifelse(part(5) == "-", -1, 1) * (60 * count(6) + count(7))
  seconds <- 86400 * as.numeric(as.Date(part(1), "%Y-%m-%d")) + 60 * (60 * count(2) + count(3) - ahead) + count(4)
  if (any(seconds %% 86400 != 0, na.rm = TRUE)) .POSIXct(seconds, "UTC") else .Date(seconds / 86400)
}

with_blanks <- function(labels, use, reading) {
  is_blank <- labels %in% "" & !"" %in% reading$na_values
  levels <- setdiff(levels(labels)[!is.na(levels(labels))], c("", reading$na_values))
  if (identical(levels, "Y") && !"" %in% c(use$texts, reading$na_values) && !"is.na" %in% use$functions) {
    is_unset <- if (any(is_blank)) is_blank else !labels %in% "Y"
    if (any(is_unset)) return(factor(ifelse(is_unset, "N", as.character(labels)), c("N", "Y")))
  }
  is_text <- any(is_blank) && (use$only_tested || ("" %in% use$texts && !use$bare))
  factor(labels, c(if (is_text) "", levels), ordered = is.ordered(labels))
}

read_cells <- function(text, untyped, use, reading) {
  text[grepl("^(#[^[:alnum:]]?[[:upper:]][[:upper:]/0_]+[!?]|#N/D|#NV|Err:5[0-9][0-9])$", text)] <- NA
  filled <- replace(text, text %in% c(missing_numbers, reading$na_values), NA)
  as_labels <- function(missing) {
    labels <- sub(quoted_na, "NA", replace(text, text %in% missing, NA), fixed = TRUE)
    with_blanks(factor(replace(labels, labels %in% setdiff(reading$na_values, ""), NA)), use, reading)
  }
  is_searched <- "grepl" %in% use$functions
  if (all(is.na(filled))) return(if (length(use$texts) || is_searched) as_labels(missing_numbers[-1]) else as.numeric(filled))
  may_be_dates <- (untyped || use$as_number) && !is_searched && !"" %in% use$texts
  if (may_be_dates && !is.null(dates <- dates_in(filled))) return(dates)
  is_digits <- all(is.na(filled) | grepl("^[0-9]+$", filled))
  if (is_digits && (!untyped || any(grepl("^0[0-9]", filled)))) return(as_labels(missing_numbers[-1]))
  for (mark in reading$decimal_marks) if (!is.null(numbers <- numbers_in(filled, mark))) return(numbers)
  if (all(toupper(filled) %in% c("TRUE", "FALSE", NA))) return(as.logical(toupper(filled)))
  as_labels(if (untyped) missing_labels)
}

# The labels of a column's codes, if every one that is not missing has a label; otherwise the codes.
read_labelled <- function(stored, rows, use, reading) {
  codes <- as.vector(unclass(stored))
  labels <- attr(stored, "labels")
  label_of <- function(code) tidy_text(names(labels)[match(code, labels)])
  present <- sort(setdiff(codes[!is.na(codes)], ""))
  are_values <- all(grepl("^-?[0-9]+([.][0-9]+)?$", label_of(present)))
  kept <- present[!label_of(present) %in% reading$na_values & (are_values | !present %in% reading$na_values)]
  codes <- replace(codes, codes %in% setdiff(present, kept), NA)[rows]
  texts <- setdiff(use$texts, "")
  quotes_codes <- any(texts %in% kept) && !any(texts %in% label_of(kept))
  if (!length(kept) || anyNA(label_of(kept))) return(codes)
  if (are_values && any(label_of(kept) != kept)) {
    if (use$as_number) return(as.numeric(label_of(codes)))
  } else if (use$as_number || quotes_codes) return(codes)
  factor(ifelse(codes %in% "", "", label_of(codes)), unique(c(label_of(kept), "")))
}

# A column as it is stored. Its name may differ in case.
stored_column <- function(table, name) {
  at <- match(name, names(table$columns), match(tolower(name), tolower(names(table$columns))))
  if (is.na(at)) stop("a table has no column ", name)
  stored <- table$columns[[at]]
  if (inherits(stored, "integer64")) return(bit64::as.double.integer64(stored))
  plain <- unclass(stored)
  range <- or_else(attr(stored, "na_range"), c(Inf, -Inf))
  if (inherits(stored, c("haven_labelled_spss", "labelled_spss"))) {
    plain[which(plain %in% attr(stored, "na_values") | (is.numeric(plain) & plain >= range[1] & plain <= range[2]))] <- NA
  }
  # haven knows only the commonest of SAS's formats for dates.
  shown_as <- if (is.object(stored)) "" else toupper(or_else(attr(stored, "format.sas"), ""))
  if (grepl("^(DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT[A-Z]|(IS|E|B)8601D[TNZX])", shown_as)) return(.POSIXct(plain - 3653 * 86400, "UTC"))
  if (grepl("^(DATE|DDMMYY|MMDDYY|MMYY|YY[MQ]|WEEKDAT|WORDDAT|MONYY|JULIAN|NLDATE|(IS|E|B)8601DA)", shown_as)) return(.Date(plain - 3653))
  structure(plain, class = oldClass(stored))
}

has_column <- function(table, name) tolower(name) %in% tolower(names(table$columns))

has_labels <- function(stored) any(grepl("labelled", class(stored))) && length(attr(stored, "labels")) > 0

value_labels <- function(table, name) {
  holders <- if (is.null(table$joined)) list(table) else table$joined[c("subjects", "index")]
  attr(stored_column(Find(function(holder) has_column(holder, name), holders), name), "labels")
}

read_column <- function(name, table, rows, nodes, reading, as_number = NULL) {
  if (!is.null(table$joined)) return(joined_column(name, table$joined, nodes, reading, as_number)[rows])
  stored <- stored_column(table, name)
  use <- modifyList(usage_of(name, nodes), as.list(c(as_number = as_number)))
  values <- if (has_labels(stored)) read_labelled(stored, rows, use, reading) else {
    if (is.factor(stored) || inherits(stored, c("Date", "POSIXct"))) stored[rows] else as.vector(unclass(stored))[rows]
  }
  if (is.factor(values)) {
    labels <- tidy_text(replace(levels(values), is.na(levels(values)), "NA"))
    return(with_blanks(factor(labels[values], unique(labels), ordered = is.ordered(values)), use, reading))
  }
  if (is.character(values)) {
    values <- read_cells(tidy_text(values, table$encoding), table$untyped || tolower(name) %in% table$mixed, use, c(reading, table["decimal_marks"]))
  }
  if (inherits(values, c("Date", "POSIXct"))) {
    unit <- if (inherits(values, "Date")) 86400 else 1
    listed <- lapply(grep("^.+-", reading$na_values, value = TRUE), function(text) as.numeric(as.POSIXct(or_else(dates_in(text), NA))))
    numbers <- as.numeric(unclass(values))
    numbers[is.infinite(numbers) | (numbers * unit) %in% unlist(listed)] <- NA
    return(if (unit == 1) .POSIXct(numbers, "UTC") else .Date(numbers))
  }
  if (!is.numeric(values)) return(values)
  codes <- suppressWarnings(as.numeric(reading$na_values))
  # Stata's float keeps 99.9 in single precision.
  codes <- c(codes, readBin(writeBin(codes, raw(), size = 4), "double", length(codes), size = 4)[codes %% 1 > 0])
  # factor() would make a level of NaN.
  replace(as.numeric(values), is.nan(values) | values %in% codes, NA)
}

# The target's column as the trial, where it is `known`, codes it.
read_like <- function(name, known, trial, table, rows, nodes, reading) {
  values <- read_column(name, table, rows, nodes, reading, as_number = !is.factor(known))
  own <- stored_column(table, name)
  theirs <- stored_column(trial, name)
  if (inherits(own, "difftime") && inherits(theirs, "difftime")) {
    return(as.numeric(as.difftime(values, units = attr(own, "units")), units = attr(theirs, "units")))
  }
  if (inherits(known, "POSIXct") && inherits(values, "Date")) return(.POSIXct(unclass(values) * 86400, "UTC"))
  if (inherits(known, "Date") && inherits(values, "POSIXct")) return(.Date(unclass(values) / 86400))
  if (!is.factor(known)) {
    numbers <- if (is.factor(values)) suppressWarnings(as.numeric(sub("TRUE", "1", sub("FALSE", "0", values)))) else as.numeric(values)
    return(if (is.logical(known)) numbers == 1 else structure(numbers, class = oldClass(known)))
  }
  text <- as.character(values)
  labels <- if (has_labels(theirs)) attr(theirs, "labels")
  if (!any(text %in% names(labels))) text <- ifelse(text %in% labels, tidy_text(as.character(names(labels)))[match(text, labels)], text)
  if (identical(levels(known), c("N", "Y")) && all(text %in% c("", NA))) text[] <- "N"
  factor(text, union(levels(known), text[!is.na(text)]))
}
