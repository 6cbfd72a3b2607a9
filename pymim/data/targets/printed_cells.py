"""One cell of a printed table, such as "54.3 (9.1)", and the label that says what it holds."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from pymim.data.targets.bands import plain_signs
from pymim.errors import InputError

_MARKS = re.compile(r"[*†‡§¶‖#ᵃᵇᶜᵈᵉᶠᵍʰ]|\^[a-z]\b|\[[a-h]\]|(?<![m0])[¹²³⁴⁵]+(?=\s|,|$)")
_BLANK = re.compile(r"(?i)|[-.·…]+|n/?a|n[rde]|nan|not (reported|available|applicable)")
_HINTS = {
    "other": r"geometric(?: mean)?|\bls ?means?|\bcv\b|\bmad\b",
    "ci": r"(?:\d\d ?% ?)?(?:\bci\b|confidence interval)",
    "iqr": r"\biqr\b|inter-? ?quartile range|\bquartiles\b",
    "q1": r"\bq1\b|\bp25\b|25th(?: percentile)?|(?:lower|first) quartile",
    "q3": r"\bq3\b|\bp75\b|75th(?: percentiles?)?|(?:upper|third) quartile",
    "se": r"\bsem?\b|\bs\.e\.(?:m\.)?|standard errors?(?: of the mean)?",
    "sd": r"\bsds?\b|\bs\.d\.?|\bstd\b(?: ?dev)?|standard deviations?",
    "mean": r"\bmeans?\b",
    "median": r"\bmedians?\b",
    "range": r"\branges?\b",
    "min": r"(?<!/)\bmin(?:imum)?\b",
    "max": r"\bmax(?:imum)?\b",
    "fraction": r"\bn ?/ ?n\b|\bno\. ?/ ?total(?: no\.?)?",
    "count": r"(?:\bn|\bno\.?|\bnumber|\bcount)(?: of (?:patients|subjects|participants))?"
    r"(?= ?[(\[,] ?%)|(?<=[,(\[-]) ?(?:n|no\.)(?= ?[)\]]?$)|^n$",
    "percent": r"(?<![\d])%|\bper ?cent(?:age)?\b",
}
_HINT = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _HINTS.items()))
SHARE_HINTS = ("fraction", "count", "percent")
_PAIRS = {"iqr": ("q1", "q3"), "range": ("min", "max"), "ci": ("", "")}
_UNIT = (
    r"(?:years?|yrs?|y|months?|mo|weeks?|wks?|days?|[kmnpµμu]?(?:g|l|mol)|dl|[cm]?m[23]?|mm ?hg|"
    r"i?u|min|lbs?|bpm|cells|points|per|1\.73|[x×] ?10\^?\d+)"
)
_UNITS = rf"{_UNIT}(?:[ /^]+(?:{_UNIT}|2))*"


@dataclass(frozen=True)
class Label:
    text: str
    name: str  # without statistics, units and footnote marks
    hints: tuple[str, ...]  # the statistics that it names, in order


@dataclass(frozen=True)
class Cell:
    text: str
    where: str
    form: str  # a sign for each part: 1 a number, % a percentage, / a fraction, 2 two numbers
    numbers: tuple[float, ...]

    def unclear(self, cause: str, remedy: str) -> InputError:
        return InputError(f"The cell {self.text!r} in {self.where} {cause}. {remedy}")


def cleaned(text: str) -> str:
    return plain_signs(unicodedata.normalize("NFKC", _MARKS.sub("", text)))


def is_blank(text: str) -> bool:
    return bool(_BLANK.fullmatch(cleaned(text)))


def read_label(text: str) -> Label:
    plain = re.sub(r"(?<=\d) (?=%)", "", cleaned(text).casefold())
    hints = tuple(dict.fromkeys(str(found.lastgroup) for found in _HINT.finditer(plain)))
    name = re.sub(r"±|\+/-", " ", _HINT.sub(" ", plain))
    # Only known units go: "Age (at diagnosis)" is not the age.
    name = re.sub(rf"[(\[] *(?:in )?{_UNITS} *[)\]]", " ", name)
    name = re.sub(rf"(?:,| -| in |^(?= *{_UNIT}\w)) *{_UNITS}(?= *(?:[,;(\[]|- |$))", " ", name)
    name = re.sub(rf"(?<=\d)(?:%| ?{_UNITS}(?: of age| old)?(?![\w/]))", "", name)
    name = re.sub(r"[(\[][\s,;/-]*(?:to)?\s*[)\]]", " ", name)
    name = re.sub(r"^[\s,;:/]+|[\s,;:/-]+$|^- ", "", " ".join(name.split()))
    return Label(text.strip(), name if re.search(r"\w", name) else "", hints)


def decimal_mark(texts: Iterable[str]) -> str:
    """Within brackets, a comma may part two numbers, so it says nothing."""
    plain = [cleaned(text) for text in texts]
    if any(re.search(r"\d\.\d", text) for text in plain):
        return "."
    return "," if any(re.match(r"-?\d+,\d\d?(?!\d) ?[(\[±%]", text) for text in plain) else "."


def read_cell(text: str, where: str, decimal: str) -> Cell | None:
    """None if it is not made of numbers."""
    plain = re.sub(r"\+ ?/? ?-", "±", cleaned(text))
    plain = re.sub(r"(?<=[)\]%]) ?[a-h](?:,[a-h])*$|[(\[] ?< ?(?:1|0[.,]1) ?%? ?[)\]]", "", plain)
    group, point = ("[, ]", r"\.") if decimal == "." else ("[. ]", ",")
    x = rf"([-+]?(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:{point}\d+)?|-?{point}\d+)"
    comma = ",|" if decimal == "." else ", |"
    forms = {"1": x, "%": rf"{x} ?%", "/": rf"{x} ?(?:/|of) ?{x}"}
    forms["2"] = rf"{x} ?(?:{comma}to|-|;) ?{x}"
    form, numbers = "", list[float]()
    for part in filter(None, (part.strip(" ;") for part in re.split(r"[()\[\]±]", plain))):
        matches = ((sign, re.fullmatch(pattern, part)) for sign, pattern in forms.items())
        sign, found = next(((sign, found) for sign, found in matches if found), ("", None))
        if not found:
            return None
        form += sign
        numbers += [float(re.sub(group, "", each).replace(",", ".")) for each in found.groups()]
    return Cell(text.strip(), where, form, tuple(numbers)) if form else None


def measure_in(
    cell: Cell, hints: tuple[str, ...], notes: tuple[str, ...], trial_sd: float
) -> dict[str, float]:
    """`notes` are the hints of the whole table, which serve where the row's do not settle it."""
    named = [hint for hint in hints if hint not in SHARE_HINTS]
    remedy = "Say in the row's label what it holds, such as 'mean (SD)' or 'median (IQR)'."
    if "other" in named:
        raise cell.unclear("holds a statistic that is not read", "Give a plain mean or median.")
    if set(cell.form) & set("%/"):
        raise cell.unclear(
            "is a share, but the trial has a measure there",
            "Put its threshold in the row's label, as in 'Age >= 65', or drop the % sign.",
        )
    if (cell.form, *named) in (("11", "sd"), ("11", "se"), ("12", "iqr")):
        named = ["mean" if cell.form == "11" else "median", *named]
    elif cell.form == "11" and named in ([], ["mean"]):
        if "se" in notes or (not named and "median" in notes and "mean" not in notes):
            raise cell.unclear("need not be a mean and SD, by the table's notes", remedy)
        # A standard error is several times smaller, so the trial's spread tells them apart.
        if "sd" not in notes and not 0.5 < cell.numbers[1] / trial_sd < 2:
            raise cell.unclear(f"may not hold an SD, which is {trial_sd:.3g} in the trial", remedy)
        named = ["mean", "sd"]
    elif cell.form == "12" and named in ([], ["median"]):
        spans = [hint for hint in notes if hint in _PAIRS]
        if len(spans) != 1 or not (named or "median" in notes):
            raise cell.unclear("may hold quartiles, a range or a confidence interval", remedy)
        named = ["median", *spans]
    elif cell.form == "11" and named == ["median", "iqr"] and not re.search(r",\d{3}", cell.text):
        return dict(zip(named, cell.numbers, strict=True))
    statistics = [each for hint in named for each in _PAIRS.get(hint, (hint,))]
    if "q1" in named and "iqr" in named:
        statistics = list(dict.fromkeys(statistics))
    is_span = cell.form[-1] == "2" and statistics[-1:] in (["sd"], ["se"])
    if len(statistics) != len(cell.numbers) or is_span:
        raise cell.unclear("does not have one number for each statistic named", remedy)
    return {name: x for name, x in zip(statistics, cell.numbers, strict=True) if name}


def share_in(cell: Cell, hints: tuple[str, ...], sizes: Iterable[float]) -> dict[str, float]:
    """Any of sum, n and proportion. `sizes` are those that a count may be out of."""
    named, numbers = [hint for hint in hints if hint in SHARE_HINTS], cell.numbers
    remedy = "Write it as '120 (60%)', '120/200 (60%)' or '60%'."
    if cell.form == "1" and named in (["percent"], ["count"]):
        return {"sum": numbers[0]} if named == ["count"] else {"proportion": numbers[0] / 100}
    if cell.form == "1" and (numbers[0] == 0 or "<" in cell.text):
        return {"sum": numbers[0]}
    if cell.form == "%":
        return {"proportion": numbers[0] / 100}
    if cell.form == "/" and ("fraction" in named or numbers[1] in sizes):
        return {"sum": numbers[0], "n": numbers[1]}
    if cell.form in ("/%", "/1", "%/", "1/"):
        count, size, percent = numbers if cell.form[0] == "/" else (*numbers[1:], numbers[0])
        return {"sum": count, "n": size, "proportion": percent / 100}
    if cell.form in ("11", "1%", "%1") and "±" not in cell.text:
        swapped = cell.form == "%1" or (cell.form == "11" and named == ["percent", "count"])
        count, percent = numbers[::-1] if swapped else numbers
        is_stated = cell.form == "1%" or "count" in named
        if is_stated or any(agree(count, size, percent / 100) for size in sizes):
            return {"sum": count, "proportion": percent / 100}
        raise cell.unclear("is not a count with its percentage of the arm's N", remedy)
    raise cell.unclear("is not clearly a count or a percentage", remedy)


def agree(count: float, size: float, share: float) -> bool:
    """To within the rounding of a percentage, whole or not."""
    allowed = 0.0101 if abs(100 * share - round(100 * share)) < 1e-9 else 0.00101
    return size > 0 and count == round(count) and abs(count / size - share) < allowed
