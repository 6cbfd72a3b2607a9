"""Counts and percentages in one column of a printed table, accepted only if they add up."""

from dataclasses import dataclass, replace

from pymim.data.targets.bands import SHARE_ROUNDING
from pymim.data.targets.printed_cells import SHARE_HINTS, Cell, Hints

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
