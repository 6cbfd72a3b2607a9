"""Random populations with known characteristics, printed as baseline tables in many layouts."""

import csv
import re

import numpy as np
import pandas as pd

TERMS = "AGE + CRP + SEX + DIAB + factor(ECOG) + KIND"
# Names that could be taken for statistics, sizes, totals or missing values.
AWKWARD_LEVELS = [
    ["White", "Asian", "Other"],
    ["None", "Min", "Max"],
    ["Q1", "Q2", "Q3", "Q4"],
    ["N0", "N1", "N2"],
    ["Total", "Partial", "Unknown"],
    ["Low", "Average", "High"],
    ["HER2+", "HER2-"],
    ["I", "II", "III"],
    ["No", "Mild", "Severe"],
    ["SE", "NW", "CV"],
    ["<5 cm", "5-10 cm", ">10 cm"],
    ["Black or African American", "Not Hispanic", "Asia/Pacific"],
]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def patients(rng, size, kinds, flag):
    """With shares and means of its own, so that a wrong row or column gives a wrong number."""

    def levels(names):
        return rng.choice(names, size, p=rng.dirichlet(np.full(len(names), 4))).astype(object)

    return pd.DataFrame(
        {
            "AGE": rng.normal(rng.uniform(58, 70), 9, size).round(),
            "CRP": rng.lognormal(rng.uniform(1.5, 2), 0.7, size).round(1),
            "SEX": levels(["F", "M"]),
            "DIAB": levels(flag),
            "ECOG": levels([0, 1, 2]).astype(int),
            "KIND": levels(kinds),
            "WEIGHT": rng.normal(78, 14, size),
            "SMOKER": levels(["No", "Yes"]),
            "SITE": levels(["Asian", "Other", "Male breast"]),
        }
    )


def study(rng):
    """A trial, and a published study whose arms are unequal and have some values missing."""
    kinds, flag = pick(rng, *AWKWARD_LEVELS), pick(rng, ["N", "Y"], ["No", "Yes"])
    trial = patients(rng, 400, kinds, flag).drop(columns=["WEIGHT", "SMOKER", "SITE"])
    trial = trial.assign(TRT=np.arange(400) % 2, y=rng.standard_normal(400))
    unit = int(pick(rng, 50, 100, rng.integers(40, 700)))
    ratios = pick(rng, [1], [1, 1], [2, 1], [1, 1, 2], [1, 1, 1])
    sizes = [unit * x + int(pick(rng, 0, 0, rng.integers(5))) for x in ratios]
    names = pick(rng, ["Rival", "Placebo", "Other drug"], ["Drug 10 mg", "Drug 20 mg", "Control"])
    published = patients(rng, sum(sizes), kinds, flag)
    published["ARM"] = np.repeat(names[: len(sizes)], sizes)
    for name in ("AGE", "KIND"):
        if rng.random() < 0.4:
            published[name] = published[name].mask(rng.random(len(published)) < 0.08)
    return trial, published


class Printer:
    """One journal's habits, chosen at random."""

    def __init__(self, rng, published):
        self.rng = rng
        self.groups = dict(list(published.groupby("ARM", sort=False)))
        if len(self.groups) > 1 and rng.random() < 0.4:
            total = {pick(rng, "Total", "Overall", "All patients", "ITT population"): published}
            self.groups = pick(rng, total | self.groups, self.groups | total)
        elif len(self.groups) > 2 and rng.random() < 0.5:
            first, second, _ = self.groups.values()
            self.groups["Both doses"] = pd.concat([first, second])
        elif rng.random() < 0.15:
            mark = pick(rng, "PD-L1+", "per-protocol", "subgroup", "aged ≥65")
            self.groups |= {f"{k} {mark}": x[x["AGE"] >= 65] for k, x in self.groups.items()}
        self.nesting = pick(rng, "  ", "", "-  ", "&nbsp;&nbsp;", "columns")
        self.count = pick(
            rng, "{n} ({p:.1f})", "{n} ({p:.0f}%)", "{n} ({p:.1f}%)", "{n}/{d} ({p:.0f})"
        )
        self.count = pick(rng, self.count, self.count, self.count, "{p:.1f}%", "{p:.1f}% ({n})")
        self.suffix = pick(rng, "", ", n (%)", " — no. (%)", " (%)")
        self.interval = pick(rng, "({}–{})", "[{}, {}]", "({} to {})", "({}, {})")
        self.notes = []

    def cells(self, name, show):
        return [show(rows[name]) for rows in self.groups.values()]

    def heading(self, label, rows):
        if self.nesting == "columns":
            return [[label if not at else "", *row] for at, row in enumerate(rows)]
        blank = [""] * len(self.groups)
        return [[label, *blank]] + [[self.nesting + row[0], *row[1:]] for row in rows]

    def line(self, label, cells):
        return [[label, "", *cells] if self.nesting == "columns" else [label, *cells]]

    def marked(self, label):
        return label + pick(self.rng, "", "", "", "*", "†", "a", "ᵇ")

    def measure(self, name, label, unit):
        rng = self.rng

        def spread(*shares):
            return lambda x: self.interval.format(*(f"{y:.1f}" for y in x.quantile(shares)))

        sign = pick(rng, "{:.1f} ({:.1f})", "{:.1f} ± {:.1f}", "{:.2f} ({:.2f})")
        formats = {
            "mean (SD)": lambda x: sign.format(x.mean(), x.std()),
            "median (IQR)": lambda x: f"{x.median():.1f} {spread(0.25, 0.75)(x)}",
            "median (range)": lambda x: f"{x.median():.1f} {spread(0, 1)(x)}",
        }
        chosen = "mean (SD)" if name != "CRP" else pick(rng, "median (IQR)", "median (range)")
        cells, label = self.cells(name, formats[chosen]), self.marked(label)
        style = pick(rng, "label", "label", "rows", "note")
        if style == "rows":
            rows = [
                ["n", *self.cells(name, lambda x: str(x.count()))],
                [chosen.capitalize(), *cells],
            ]
            extremes = self.cells(name, lambda x: f"{x.min():.1f}, {x.max():.1f}")
            rows += [["Min, Max", *extremes]] if "range" not in chosen else []
            return self.heading(f"{label} ({unit})", rows)
        if style == "note":
            self.notes.append(chosen)
            return self.line(f"{label}, {unit}", cells)
        return self.line(pick(rng, f"{label}, {unit}, {chosen}", f"{label} ({chosen})"), cells)

    def share(self, name, level, of_all=False):
        def show(x):
            n, d = (x == level).sum() if level is not None else x.isna().sum(), x.count()
            d = len(x) if of_all else d
            return self.count.format(n=n, d=d, p=100 * n / d)

        return self.cells(name, show)

    def levels(self, name, label):
        rng, column = self.rng, pd.concat(self.groups.values())[name]
        levels = list(rng.permutation(column.dropna().unique()))
        spelt = {"F": "Female", "M": "Male"}
        spelt = pick(rng, spelt, {})
        style = pick(rng, "rows", "rows", "rows", "one", "slashes") if len(levels) == 2 else "rows"
        if style == "one" and column.notna().all():
            if name == "DIAB" and rng.random() < 0.5:
                return self.line(label + self.suffix, self.share(name, max(levels)))
            return self.line(f"{label} = {levels[0]} (%)", self.share(name, levels[0]))
        if style == "slashes" and name in ("SEX", "DIAB"):
            cells = self.cells(name, lambda x: "/".join(str((x == y).sum()) for y in levels))
            return self.line(f"{label}, {'/'.join(spelt.get(x, x) for x in levels)}", cells)
        of_all = rng.random() < 0.5 and "/" not in self.count
        rows = [[str(spelt.get(x, x)), *self.share(name, x, of_all)] for x in levels]
        if column.isna().any():
            missing = self.cells(name, lambda x: str(x.isna().sum()))
            is_share = of_all or "n" not in self.count
            word = pick(rng, "Missing", "Not reported", "N-Miss")
            rows.append([word, *(self.share(name, None, True) if is_share else missing)])
        if rng.random() < 0.3:
            rows.insert(0, ["n", *self.cells(name, lambda x: str(x.count()))])
        return self.heading(self.marked(label) + self.suffix, rows)

    def rows(self):
        rng = self.rng
        blocks = [
            self.measure("AGE", "Age", "years"),
            self.measure("CRP", "CRP", "mg/L"),
            self.measure("WEIGHT", "Weight", "kg"),
            self.levels("SEX", pick(rng, "Sex", "Gender")),
            self.levels("DIAB", "Diab"),
            self.levels("ECOG", pick(rng, "ECOG", "ECOG performance status")),
            self.levels("KIND", "Kind"),
            self.levels("SMOKER", "Smoker"),
            self.levels("SITE", "Tumour site"),
        ]
        body = [row for at in rng.permutation(len(blocks)) for row in blocks[at]]
        sizes = self.cells("ARM", len)
        titles = [f"{k}{pick(rng, ' (N={})', ', N = {}', ' (n = {:,})')}" for k in self.groups]
        corner = pick(rng, "", "Characteristic", "Variable")
        top = pick(
            rng,
            self.line(corner, [x.format(n) for x, n in zip(titles, sizes, strict=True)]),
            self.line(corner, self.groups) + self.line("", [f"(N={n})" for n in sizes]),
            self.line(corner, self.groups) + self.line(pick(rng, "n", "N"), map(str, sizes)),
        )
        for extra in rng.choice(["p-value", "SMD", "P", "Test"], rng.integers(3), replace=False):
            top = [[*row, "" if at else extra] for at, row in enumerate(top)]
            body = [[*row, pick(rng, "", "", f"{rng.random():.3f}", "<0.001")] for row in body]
        title = [["Table 1. Baseline characteristics"]] if rng.random() < 0.3 else []
        notes = (
            [[f"Data are {', '.join(dict.fromkeys(self.notes))} or n (%)."]] if self.notes else []
        )
        return [*title, *top, *body, *notes]


def saved(rows, rng, folder):
    """As a file of one of several kinds."""
    kind = pick(rng, "csv", "csv", "tsv", "semicolons", "xlsx", "md")
    path = folder / f"table.{'csv' if kind == 'semicolons' else kind}"
    if kind == "xlsx":
        pd.DataFrame([dict(enumerate(row)) for row in rows]).to_excel(
            path, header=False, index=False
        )
    elif kind == "md":
        path.write_text("".join(f"| {' | '.join(row)} |\n" for row in rows), encoding="utf-8")
    else:
        if kind == "semicolons":
            swap = str.maketrans(",.", ".,")
            numbers = re.compile(r"(?<=\d)[.,](?=\d)")
            rows = [[numbers.sub(lambda x: x[0].translate(swap), y) for y in row] for row in rows]
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter={"csv": ",", "tsv": "\t"}.get(kind, ";")).writerows(rows)
    return path
