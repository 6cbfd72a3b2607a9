"""The cells of a printed table, such as "54.3 (9.1)", and whether their counts add up."""

import functools
import re
import unicodedata
from dataclasses import dataclass, replace

from pymim.errors import InputError
from pymim.published.tables.bands import SHARE_ROUNDING, plain_signs

SIZE = re.compile(r"(?i)[(\[,;]?\s*\bn\s*=\s*(\d{1,3}(?:[,.'’ ]\d{3})+|\d+)\s*[)\]]?")
SHARE_HINTS = ("fraction", "count", "percent")
MARK = r"[*†‡§¶‖#]+|[ᵃᵇᶜᵈᵉᶠᵍʰ]|\^[a-z]\b|\[[a-h1-9]\]|(?<!m)(?<!\b10)[⁰¹²³⁴-⁹]+"  # of a footnote
_MARKS = re.compile(rf"{MARK}|&\w{{4}};|<br ?/?>|(?<=[)\]%]) ?[a-h](?:,[a-h])*$")
_HINTS = {
    "other": r"geometric(?: mean)?|\bls ?means?|\bcv\b|\bmad\b",
    "ci": r"(?:\d[\d.]+ ?% ?)?(?:\bci\b|confidence interval)|\d+th(?<![27]5th)\b.*(?:centiles?)",
    "iqr": r"\biqrs?\b|(?:iq|(?:inter-? ?)?quartile) ranges?|\bquartiles\b|25%.*75%(?:-ile)?",
    "q1": r"\bq1\b|\bp25\b|25th(?: percentile)?|(?:lower|first|1st) quartile",
    "q3": r"\bq3\b|\bp75\b|75th(?: percentiles?)?|(?:upper|third|3rd) quartile",
    "se": r"\bsem?\b|\bs\.e\.(?:m\.)?|standard errors?(?: of the mean)?",
    "sd": r"\bsds?\b|\bs\.d\.?|\bstd?\.? ?dev\b\.?|\bstd\b|standard deviations?",
    "mean": r"\bmeans?\b|\baverage\b",
    "median": r"\bmedians?\b|\bm(?= ?\((?:p25|q1|iqr))",
    "range": r"(?:full )?\branges?\b",
    "min": r"(?<!/)\bmin(?:imum)?\b\.?",
    "max": r"\bmax(?:imum)?\b\.?",
    "fraction": r"\bn ?/ ?n\b|\bno\. ?/ ?total(?: no\.?)?",
    "count": r"(?:\bn|\bno\.?|\bnumber|\bcount)(?: of (?:patients|subjects|participants))?"
    r"(?= ?[(\[,] ?%)|(?<=[,(\[-]) ?(?:n|no\.)(?= ?[)\]]?$)|^(?:n|no\.)$|count of participants"
    r"|^(?:number|n|no\.) (?:analy[sz]ed|assessed|with data|of patients)$",
    "percent": r"(?<![\d])%|\bper ?cent(?:age)?\b",
}
_HINT = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _HINTS.items()))
_PAIRS = {"iqr": ("q1", "q3"), "range": ("min", "max"), "ci": ("", "")}
_UNIT = (
    r"(?:years?|yrs?|y|months?|mo|weeks?|wks?|days?|[kmnpµμu]?(?:g|l|mol)|dl|[cm]?m[23]?|mm ?hg|"
    r"i?u|min|lbs?|bpm|cells|points|per|1\.73|[x×] ?10\^?\d*)"
)
_UNITS = rf"{_UNIT}(?:[ /^]+(?:{_UNIT}|2))*"
# ClinicalTrials.gov adds these to a characteristic's name.
_REGISTRY = re.compile(
    r"measure type:(?: number)?|units? of measure:.*|\[?units:.*|\(nih/omb\)|: female, male|/gender"
    r"|, (?:continuous|categorical|customized)\b|(?<=region) of enrol+ment|\|"
)
_PHRASE = re.compile(
    r"\b(?:geometric |ls )?(?:mean|median)s?\b"
    r"(?:\([^)]*\)|\[[^]]*\]|\.\w|(?!\bor\b|mean|median)[^.,;])*"
)

Hints = tuple[str, ...]  # names of statistics, in the order in which they are printed


@dataclass(frozen=True)
class Label:
    text: str
    name: str  # without statistics, units and footnote marks
    hints: Hints
    marks: frozenset[str] = frozenset()  # of its footnotes

    @property
    def measure_hints(self) -> Hints:
        return tuple(hint for hint in self.hints if hint not in SHARE_HINTS)


@dataclass(frozen=True)
class Cell:
    text: str
    where: str
    form: str  # a sign for each part: 1 a number, % a percentage, / a fraction, 2 two numbers
    numbers: tuple[float, ...]
    unit: float  # of rounding
    size: float | None  # as in "27.9 (4.6); n=498"

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(f"The cell {self.text!r} in {self.where} {cause}. {remedy}")


def cleaned(text: str) -> str:
    return plain_signs(unicodedata.normalize("NFKC", _MARKS.sub("", text.strip()[:1000])))


def size_in(text: str) -> float | None:
    found = SIZE.search(cleaned(text))
    return float(re.sub(r"\D", "", found[1])) if found else None


def read_label(text: str) -> Label:
    plain = _REGISTRY.sub(" ", re.sub(r"(?<=\d) (?=%)", "", cleaned(text).casefold()))
    plain = re.sub(r" ?\(([-+])\)", r"\1", SIZE.sub(" ", plain)).strip()
    hints = tuple(dict.fromkeys(str(found.lastgroup) for found in _HINT.finditer(plain)))
    name = re.sub(r"±|\+/-|^(distribution|categor(y|ies)|groups?)\b", " ", _HINT.sub(" ", plain))
    # Only known units go: "Age (at diagnosis)" is not the age.
    name = re.sub(rf"[(\[] *(?:in )?{_UNITS} *[)\]]", " ", name)
    name = re.sub(rf"(?:,| -| in |^(?= *{_UNIT}\w)) *{_UNITS}(?= *(?:[,;(\[]|- |$))", " ", name)
    name = re.sub(rf"(?<=\d)(?:%| ?{_UNITS}(?: of age| old)?(?![\w/]))", "", name)
    name = re.sub(r"[(\[][\s,;/()-]*(?:to|and)?\s*[)\]]+|^ *(?:to|and) *$", " ", name)
    name = re.sub(r"^[\s,;:/]+|[\s,;:/]+$|\s[\s,;:/-]+$|^- ", "", " ".join(name.split()))
    marks = frozenset(unicodedata.normalize("NFKC", x).strip(" ^[]") for x in _MARKS.findall(text))
    return Label(text.strip(), name if re.search(r"\w", name) else "", hints, marks)


def stated_formats(text: str) -> list[Hints]:
    """The formats in a note such as "Data are mean (SD), median (IQR) or n (%)"."""
    return [read_label(x).measure_hints for x in _PHRASE.findall(cleaned(text).casefold())]


@functools.lru_cache(maxsize=4096)  # a cell is looked at for each row beside it
def read_cell(text: str, where: str, decimal: str) -> Cell | None:
    """None if it is not made of numbers."""
    plain = re.sub(r"\+ ?/? ?-", "±", SIZE.sub("", cleaned(text)))
    plain = re.sub(r" ?participants$|(?<=\d)[a-d]$|[(\[] ?[<>] ?[\d.,]+ ?%? ?[)\]]", "", plain)
    plain = re.sub(r"^([\d,]+) ([\d.,]+%)$", r"\1 (\2)", plain)
    group, point = ("[, ]", r"\.") if decimal == "." else ("[. ]", ",")
    x = rf"([-+]?(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:{point}\d+)?|-?{point}\d+)"
    comma = ",|" if decimal == "." else ", |"
    forms = {"1": x, "%": rf"{x} ?%", "/": rf"{x} ?(?:/|of) ?{x}"}
    forms["2"] = rf"{x} ?(?:{comma}to|-|;) ?{x}"
    form, numbers = "", list[float]()
    parts = [part for each in re.split(r"[()\[\]±]", plain) if (part := each.strip(" ;,"))]
    while parts:
        matches = ((sign, re.fullmatch(pattern, parts[0])) for sign, pattern in forms.items())
        sign, found = next(((sign, found) for sign, found in matches if found), ("", None))
        if found:
            form, parts = form + sign, parts[1:]
            numbers += [float(re.sub(group, "", each).replace(",", ".")) for each in found.groups()]
        elif len(pieces := re.split(r"; ?|, ", parts[0], maxsplit=1)) > 1:
            parts[:1] = pieces
        else:
            return None
    if not form or len(re.findall(r"[(\[]", plain)) != len(re.findall(r"[)\]]", plain)):
        return None
    unit = 0.1 if re.search(rf"{point}\d", plain) else 1.0
    return Cell(text.strip(), where, form, tuple(numbers), unit, size_in(text))


def is_numeric(text: str) -> bool:
    """Whether a cell has numbers and no words, even if it cannot be read."""
    starts = re.match(r"(?i)[-<>]? ?\.?\d(?!.*[a-z]{2})", cleaned(text))
    return bool(starts) or any(read_cell(text, "", mark) for mark in ".,")


def _statistics(cell: Cell, hints: Hints) -> dict[str, float] | None:
    """None if the cell does not have that format."""
    names = [name for hint in hints for name in _PAIRS.get(hint, (hint,))]
    if {"q1", "iqr"} <= set(hints) or {"min", "range"} <= set(hints):
        names = list(dict.fromkeys(names))
    places = "".join("ab" if sign == "2" else "1" for sign in cell.form)
    if len(names) != len(places) or any(
        place == "b" and name not in ("q3", "max", "")
        for name, place in zip(names, places, strict=True)
    ):
        return None
    return {name: x for name, x in zip(names, cell.numbers, strict=True) if name}


def measure_in(
    cell: Cell, hints: Hints, notes: list[Hints], trial_sd: float
) -> tuple[dict[str, float], str]:
    """The statistics, and any warning. The formats in `notes` complete what the label says."""
    remedy = "Say in the row's label what it holds, such as 'mean (SD)' or 'median (IQR)'."
    if "other" in hints:
        raise cell.error("holds a statistic that is not read", "Give a plain mean or median.")
    centre = ("mean",) if hints in (("sd",), ("se",)) else ("median",) if hints == ("iqr",) else ()
    if found := _statistics(cell, hints) or _statistics(cell, centre + hints):
        return found, ""
    formats = {x for x in notes if set(hints) <= set(x) and _statistics(cell, x)}
    if len(formats) == 1 and "other" not in (chosen := formats.pop()):
        return _statistics(cell, chosen) or {}, ""
    if hints[-1:] == ("iqr",) and not re.search(r",\d{3}", cell.text):
        names = ("iqr",) if cell.form == "1" else ("median", "iqr")
        if hints in (names, ("iqr",)) and cell.form == "1" * len(names):
            return dict(zip(names, cell.numbers, strict=True)), ""
    # With nothing stated, the trial's spread must confirm the usual format. A standard error or
    # a confidence interval would be several times narrower, and a range several times wider.
    if cell.form == "11" and hints in ((), ("mean",)) and not formats:
        if notes and not hints and not any("mean" in x for x in notes):
            raise cell.error("need not be a mean and SD, by the table's notes", remedy)
        if not 0.5 < cell.numbers[1] / trial_sd < 2:
            raise cell.error(f"may not hold an SD, which is {trial_sd:.3g} in the trial", remedy)
        return dict(zip(("mean", "sd"), cell.numbers, strict=True)), ""
    if cell.form == "12" and hints in ((), ("median",), ("mean",)):
        width = (cell.numbers[2] - cell.numbers[1]) / (1.35 * trial_sd)
        if hints or notes or ", " not in cell.text or not 0.4 < width < 1.7:
            raise cell.error("may hold quartiles, a range or a confidence interval", remedy)
        cause = "is taken as a median and quartiles, as gtsummary writes them"
        return _statistics(cell, ("median", "iqr")) or {}, str(cell.error(cause, remedy))
    raise cell.error("does not have one number for each statistic named", remedy)


_FORMS = "Write it as '120 (60%)', '120/200 (60%)' or '60%'."


@dataclass(frozen=True)
class Share:
    cell: Cell
    count: float | None = None
    percent: float | None = None
    out_of: float | None = None

    def fits(self, size: float | None) -> bool:
        """Some journals cut their percentages short, so the last digit may be off by nearly one."""
        if self.count is None or self.percent is None:
            return True
        return bool(size and abs(100 * self.count / size - self.percent) < self.cell.unit - 1e-9)

    def of_arm(self, size: float | None) -> float:
        return self.count / size if size and self.count is not None else (self.percent or 0) / 100


def read_share(cell: Cell, hints: Hints, size: float | None, bare: str | None) -> Share:
    """`bare` is what a lone number is, "count" or "percent", if the rows beside it say."""
    named, numbers = [hint for hint in hints if hint in SHARE_HINTS], cell.numbers
    kind = bare or (named[0] if named in (["count"], ["percent"]) else None)
    if cell.form == "%" or (cell.form == "1" and kind == "percent" and "<" not in cell.text):
        share = Share(cell, percent=numbers[0])
    elif cell.form == "1" and (kind or numbers[0] == 0 or "<" in cell.text):
        share = Share(cell, numbers[0])
    elif cell.form == "/" and (
        numbers[1] == size or "<" in cell.text or (named and sum(numbers) != size)
    ):
        share = Share(cell, numbers[0], out_of=numbers[1])
    elif cell.form in ("/%", "/1", "%/", "1/"):
        count, out_of, percent = numbers if cell.form[0] == "/" else (*numbers[1:], numbers[0])
        share = Share(cell, count, percent, out_of)
    elif cell.form in ("11", "1%", "%1") and "±" not in cell.text:
        is_reversed = cell.form == "%1" or (cell.form == "11" and named == ["percent", "count"])
        count, percent = numbers[::-1] if is_reversed else numbers
        share = Share(cell, count, percent, cell.size)
    else:
        raise cell.error("is not clearly a count or a percentage", _FORMS)
    if min(numbers) < 0 or (share.count or 0) % 1 or (share.percent or 0) > 100:
        raise cell.error("is not a count with its percentage", _FORMS)
    if max(share.count or 0, share.out_of or 0) > (size or float("inf")):
        raise cell.error(f"counts more than the arm's {size:g} patients", "Correct one of them.")
    return share


def lone_numbers(cells: list[Cell], size: float | None) -> str | None:
    """What the lone numbers among a characteristic's rows are, if the others or their sum say."""
    total = sum(cell.numbers[0] for cell in cells)
    if any(len(cell.numbers) > 1 for cell in cells) or (len(cells) > 1 and total == size):
        return "count"
    if len(cells) > 1 and abs(total - 100) <= 100 * SHARE_ROUNDING:
        return "percent"
    return "count" if len(cells) > 1 and size is None else None


@dataclass(frozen=True)
class Denominators:
    """What the table says of the patients in one arm who have a value of one characteristic."""

    size: float | None  # the arm's
    stated: float | None  # in a row "n"
    missing: float  # as a share of the arm
    some_missing: bool  # by a footnote, or a column that does not give them by arm
    total: float | None = None  # of the levels, where that proves to be the denominator

    @property
    def known(self) -> float | None:
        rest = self.size and round(self.size * (1 - self.missing))
        return min(filter(None, [rest, self.stated, self.total]), default=None)

    @property
    def candidates(self) -> list[float]:
        return [x for x in (self.known, self.size, self.stated) if x]

    def with_levels(
        self, shares: list[Share], exclusive: list[Share], are_all: bool
    ) -> "Denominators":
        """No patient is in two of those that are `exclusive`. If `are_all`, each is in one."""
        total, known = sum(x.count or 0 for x in shares), self.known or float("inf")
        if (least := sum(x.count or 0 for x in exclusive)) > known:
            cause = f"and the other levels add up to {least:g}, not {known:g}"
            raise exclusive[0].cell.error(cause, "Correct them.")
        if len(shares) < 2 or any(x.count is None or x.out_of for x in shares) or total >= known:
            return self
        is_confirmed = any(x.percent for x in shares) and all(x.fits(total) for x in shares)
        is_stated = any(all(x.fits(size) for x in shares) for size in self.candidates)
        if is_confirmed and (are_all or not is_stated):
            return replace(self, total=total)
        if not are_all:
            return self
        if self.some_missing or not self.known or total >= (1 - SHARE_ROUNDING) * known:
            return replace(self, total=total)
        raise shares[0].cell.error(
            f"and the other levels add up to {total:g}, not {known:g}",
            "Correct them, or add a row 'Missing' for the rest.",
        )

    def statistics(
        self, share: Share, levels: list[Share], is_explained: bool
    ) -> tuple[dict[str, float], str]:
        """The count and its denominator, or the proportion among those with a value; and a warning
        if the denominator had to be inferred, unless a column of missing values explains it."""
        cell, count = share.cell, share.count
        sizes = [share.out_of] if share.out_of else self.candidates
        if count is None or (share.percent and not sizes):
            percents = sum(x.percent or 0 for x in levels) / 100 if self.missing else 1
            if min(abs(percents - 1), abs(percents + self.missing - 1)) > SHARE_ROUNDING:
                raise cell.error("may or may not count the missing", "Give every level.")
            found = {"proportion": (share.percent or 0) / 100 / percents}
            if self.known and self.known != self.size:  # by which the arms are weighted
                found |= {"sum": found["proportion"] * self.known, "n": self.known}
            return found, ""
        if not sizes:
            return {"sum": count}, ""
        size, implied = sizes[0], round(100 * count / share.percent) if share.percent else 0
        if not any(map(share.fits, sizes)) or count > size:
            if share.out_of or not self.some_missing or not size / 2 <= implied < size:
                raise cell.error(
                    f"does not add up: {count:g} of {size:g} is {count / size:.1%}",
                    f"Correct it, or give its denominator, as in '{count:g}/N'.",
                )
            size = implied
        if is_explained or size in (share.out_of, replace(self, total=None).known or size):
            return {"sum": count, "n": size}, ""
        cause = (
            f"is taken to be out of {size:g} patients with a value, which the table does not say"
        )
        return {"sum": count, "n": size}, str(cell.error(cause, "Add a row 'Missing' if so."))
