# Opens the user's files with R's own readers. A table is a list of its `columns`, and says whether it is
# `untyped`: whether text in it may stand for numbers or dates.

read_lines <- function(source) {
  connection <- file(source$path, encoding = source$encoding)
  on.exit(close(connection))
  lines <- enc2utf8(readLines(connection, warn = FALSE, skipNul = TRUE))
  lines[1] <- sub(paste0("^", intToUtf8(0xFEFF)), "", lines[1])
  lines[length(lines)] <- sub("\032+$", "", lines[length(lines)])
  lines[seq(source$header_line, length(lines))]
}

read_text <- function(source) {
  lines <- read_lines(source)
  separator <- if (source$separator == " ") "" else source$separator
  edge <- sprintf("\\x{%x}", utf8ToInt(source$separator))
  if (any(grepl('"', lines, fixed = TRUE))) {
    quoted_cell <- sprintf('(?<![^%s\n]) *"(?:[^"]++|"")*+" *(?![^%s\n])', edge, edge)
    unquoted <- gsub(quoted_cell, "_", paste(lines, collapse = "\n"), perl = TRUE, useBytes = TRUE)
    if (grepl('"', unquoted, fixed = TRUE, useBytes = TRUE)) stop("read.csv misreads a quotation mark inside a cell")
    if (grepl(sprintf("[%s\n][-0-9]", edge), unquoted, perl = TRUE, useBytes = TRUE)) {
      lines <- gsub(sprintf('(?<![^%s])"NA"(?![^%s])', edge, edge), quoted_na, lines, perl = TRUE)
    }
  }
  widths <- count.fields(textConnection(lines), separator, '"', blank.lines.skip = FALSE, comment.char = "")
  widths <- widths[!is.na(widths)]
  cells <- read.csv(text = lines, header = FALSE, sep = separator, col.names = seq_len(max(widths)), colClasses = "character",
                    na.strings = character(), strip.white = TRUE, blank.lines.skip = FALSE)
  header <- unlist(cells[1, seq_len(widths[1])], use.names = FALSE)
  is_note <- widths == 1 & length(header) > 1
  is_row <- Reduce(`|`, lapply(cells, nzchar)) & !is_note & seq_along(widths) > 1
  has_row_names <- all(widths[is_row] == length(header) + 1) && any(nzchar(cells[is_row, length(header) + 1]))
  list(columns = setNames(as.list(cells[is_row, seq_along(header) + has_row_names, drop = FALSE]), header), untyped = TRUE)
}

# A sheet's cells each have a type of their own.
sheet_column <- function(cells) {
  is_blank <- vapply(cells, is.na, NA)
  kinds <- unique(vapply(cells[!is_blank], function(cell) class(cell)[1], ""))
  if (identical(kinds, "numeric")) return(as.numeric(unlist(cells)))
  vapply(cells, function(cell) {
    if (is.na(cell)) return("")
    if (!inherits(cell, "POSIXct")) return(as.character(cell))
    format(round(cell), if (cell < "1900-01-01") "%H:%M:%S" else "%Y-%m-%d %H:%M:%S")
  }, "")
}

read_sheet <- function(source) {
  read <- if (source$format == "xls") readxl::read_xls else readxl::read_xlsx
  sheet <- read(source$path, source$part, readxl::cell_rows(c(source$header_line, NA)), col_types = "list", .name_repair = "minimal")
  columns <- lapply(sheet, sheet_column)
  is_row <- Reduce(`|`, lapply(columns, function(column) !is.na(column) & nzchar(column)))
  list(columns = lapply(columns, `[`, is_row), untyped = TRUE)
}

read_r_file <- function(source) {
  found <- if (source$format == "rds") readRDS(source$path) else {
    objects <- new.env()
    load(source$path, objects)
    objects
  }
  if (is.null(source$part)) found else found[[source$part]]
}

# Columns that Python hands over as they are stored.
given_column <- function(column) {
  values <- switch(column$kind, text = column$levels[column$values], difftime = as.difftime(column$values, units = column$units),
                   build_column(column))
  if (is.null(column$labels)) values else structure(values, labels = setNames(column$codes, column$labels), class = "labelled")
}

read_source <- function(source) {
  table <- switch(source$format,
    given = list(columns = lapply(source$columns, given_column), untyped = source$untyped),
    text = read_text(source), xls = , xlsx = read_sheet(source),
    list(untyped = FALSE, columns = as.list(switch(source$format,
      rds = , rdata = read_r_file(source),
      xport = haven::read_xpt(source$path, .name_repair = "minimal"),
      sas7bdat = haven::read_sas(source$path, encoding = source$encoding),
      dta = haven::read_dta(source$path, encoding = source$encoding),
      sav = haven::read_sav(source$path, encoding = source$encoding)))))
  table$encoding <- source$encoding
  names(table$columns) <- tidy_text(as.character(names(table$columns)), source$encoding)
  table$rows <- or_else(source$rows, NROW(table$columns[[1]]))
  table
}
