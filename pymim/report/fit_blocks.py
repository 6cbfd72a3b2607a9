"""The parts of a report on one analysis, from its JSON document."""

import math
from collections.abc import Iterator

from pymim.outcomes.measures import MEASURES
from pymim.report.blocks import Block, Grid, Paragraph, grid, number, rounded
from pymim.report.effect_rows import NOTES, all_rows
from pymim.support.display import Document


def p_text(p: float | None) -> str:
    if p is None:
        return ""
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.1 else f"{p:.2f}"


def estimate_columns(rows: list[Document], level: float) -> dict[str, list[str]]:
    def each(name: str) -> list[str]:
        return [rounded(row.get(name), row["std_error"]) for row in rows]

    def ratio(row: Document) -> str:
        ends = [row.get(name) or 0 for name in ("ratio", "ratio_low", "ratio_high")]
        return "{:#.3g} ({:#.3g} to {:#.3g})".format(*ends) if all(ends) else ""

    return {
        "Estimate": each("estimate"),
        "SE": each("std_error"),
        f"{100 * level:g}% interval": list(
            map(" to ".join, zip(each("conf_low"), each("conf_high"), strict=True))
        ),
        "Ratio (interval)": list(map(ratio, rows)),
        "p": [p_text(row.get("p_value")) for row in rows],
        "Plug-in": [
            "" if row.get("plug_in") == row["estimate"] else text
            for row, text in zip(rows, each("plug_in"), strict=True)
        ],
        "MC error": [number(row.get("mcse") or None, 2) for row in rows],
    }


def label_columns(rows: list[Document], document: Document) -> dict[str, list[str]]:
    several = "," in document["settings"]["family"]
    return {
        "Outcome": [row["outcome"] if several else "" for row in rows],
        f"By {document['settings']['by']}": [row.get("subgroup") or "" for row in rows],
    }


def scale_words(row: Document, document: Document) -> str:
    """The outcome's own words, such as "log rate ratio", which an older record lacks."""
    own = document.get("measures", {})
    return str(own.get(f"{row['outcome']}: {row['scale']}", MEASURES[row["scale"]].words))


def null_words(document: Document, in_brief: bool = False) -> str:
    """The null value on the natural scale, and unless `in_brief`, on the analysis's too."""
    null, row = document["settings"]["null"] or 0, document["effects"][0]
    if not MEASURES[row["scale"]].is_ratio:
        return f"{null:g}"
    words = scale_words(row, document).removeprefix("log ")
    # An older record's null may be too large for exp().
    ratio = f"{'an' if words[0] in 'aeiou' else 'a'} {words} of {math.exp(min(null, 700)):.3g}"
    return ratio if in_brief else f"{null:g} on the log scale, which is {ratio}"


def ties_of(document: Document) -> str:
    return document["settings"].get("ties", "breslow")  # which is all that an older record had


def shows_cox(document: Document) -> bool:
    """Whether any row is from a Cox model of observed patients."""
    return any(MEASURES[row["scale"]].is_fit for row in document["effects"]) and bool(
        document["unadjusted"] or document["naive"] or document["weights"]
    )


def _cox_sentence(document: Document) -> str:
    text = "Hazard ratios of observed patients are from Cox models, with "
    text += f"{ties_of(document).capitalize()}'s method for ties."
    if document["unadjusted"]:
        text += " The trial's unadjusted one is for all follow-up."
    return text


def _common_arm_grid(document: Document) -> Grid:
    rows = document["common_arm"]

    def figures(value: str, error: str) -> list[str]:
        return [f"{rounded(x[value], x[error])} (SE {rounded(x[error], x[error])})" for x in rows]

    return grid(
        {
            "Common arm": [document["comparator"]["anchor"]] * len(rows),
            "Measure": [_measure_text(x) if x["time"] else x["measure"].capitalize() for x in rows],
            "Predicted from our trial": figures("estimate", "std_error"),
            "Published": figures("published", "published_std_error"),
            "p": [p_text(row["p_value"]) for row in rows],
        }
    )


def precision_blocks(document: Document) -> list[Block]:
    """The columns that `plain` leaves out."""
    rows = document["indirect"] + document["effects"]
    columns = estimate_columns(rows, document["settings"]["conf_level"])
    if not any(columns["MC error"] + columns["Plug-in"]):
        return []
    labels = {name.capitalize(): [row[name] for row in rows] for name in ("contrast", "scale")}
    shown = {name: columns[name] for name in ("Estimate", "Plug-in", "MC error")}
    return [grid(label_columns(rows, document) | labels | shown)]


def effect_blocks(document: Document, plain: bool = False) -> list[Block]:
    """`plain` is for a reviewer: measures are in words, and nothing is about the computation."""
    level, means = document["settings"]["conf_level"], document["means"]

    def figures(rows: list[Document]) -> dict[str, list[str]]:
        hidden = ("Plug-in", "MC error") if plain else ()
        return {name: x for name, x in estimate_columns(rows, level).items() if name not in hidden}

    rows = [row | {"contrast": row["contrast"] + NOTES[kind]} for kind, row in all_rows(document)]
    labels = {
        "Contrast": [row["contrast"] for row in rows],
        "Scale": [scale_words(row, document) if plain else row["scale"] for row in rows],
    }
    blocks: list[Block] = [grid(label_columns(rows, document) | labels | figures(rows))]
    if means:
        arms = {"Marginal mean": [_arm_text(row, document) for row in means]}
        if document["rates"] == means:
            arms = {"Rate per unit exposure": arms["Marginal mean"]}
        if document["curves"]:
            arms = {
                "In the target": arms["Marginal mean"],
                "Measure": list(map(_measure_text, means)),
            }
        blocks.append(grid(label_columns(means, document) | arms | figures(means)))
    # Without the target's exposures, the means are the rates.
    if (rates := document["rates"]) and rates != means:
        arms = {"Rate per unit exposure": [_arm_text(row, document) for row in rates]}
        blocks.append(grid(label_columns(rates, document) | arms | figures(rates)))
    if document["medians"]:
        blocks.append(_median_grid(document))
    if published := document["comparator"]:
        blocks.append(Paragraph(_published_text(published, document["settings"]["scale"])))
    if document["common_arm"]:
        blocks.append(_common_arm_grid(document))
    if shows_cox(document):
        blocks.append(Paragraph(_cox_sentence(document)))
    if document["population"]:
        blocks.append(
            Paragraph(
                "The interval in the population also allows for the trial's patients being a "
                "sample, which is the estimand that regulators usually mean."
            )
        )
    return blocks + [Paragraph(text) for text in _test_sentences(document)]


def _arm_text(row: Document, document: Document) -> str:
    treatment = document["settings"]["treatment"]
    return f"{treatment} = {row['arm']}" if treatment else row["arm"]


def _measure_text(mean: Document) -> str:
    what = "Survival at" if MEASURES[mean["measure"]].summary else "Restricted mean to"
    return f"{what} {mean['time']:.6g}"


def _median_grid(document: Document) -> Grid:
    rows, settings = document["medians"], document["settings"]

    def each(name: str) -> list[str]:
        return [number(row[name], 3) or "not reached" for row in rows]

    ends = zip(each("conf_low"), each("conf_high"), strict=True)
    return grid(
        label_columns(rows, document)
        | {
            "In the target": [_arm_text(row, document) for row in rows],
            "Median survival": each("estimate"),
            f"{100 * settings['conf_level']:g}% interval": list(map(" to ".join, ends)),
        }
    )


def _published_arm_text(arm: Document) -> str:
    if "mean" not in arm:
        return f"{arm['arm']} has {arm['events']} events in {arm['n']} patients"
    if arm["exposure"]:
        return f"{arm['arm']} has a rate of {number(arm['mean'])} in a time of {arm['exposure']:g}"
    return f"{arm['arm']} has a mean of {number(arm['mean'])} in {arm['n']:g} patients"


def _published_text(published: Document, scale: str) -> str:
    """As it was understood, so that a reader can hold it against the paper."""
    measure, estimate, sentences = MEASURES[scale], published["estimate"], []
    if estimate is not None:
        words = published["measure"]
        text = (
            f"Published effect of {published['label']} against {published['anchor']}: "
            f"{number(estimate)} (SE {number(published['std_error'])}) as a {words}"
        )
        if measure.is_ratio and abs(estimate) < 100:
            text += f", so the {words.removeprefix('log ')} is {math.exp(estimate):#.3g}"
        sentences.append(f"{text}.")
    if arms := published["arms"]:
        how = "reconstructed" if published["source"] == "curve" else "read"
        sentences.append(f"As {how}, {' and '.join(map(_published_arm_text, arms))}.")
    return " ".join(sentences)


def _test_figures(test: Document) -> str:
    residual = "∞" if test["df_residual"] is None else f"{test['df_residual']:.0f}"
    p = p_text(test["p_value"])
    return f"F({test['df']}, {residual}) = {test['statistic']:.2f}, p {p if '<' in p else '= ' + p}"


def _test_sentences(document: Document) -> Iterator[str]:
    by, modifiers = document["settings"]["by"], document["modifiers"]
    if test := document["interaction_test"]:
        through = f" The model lets them differ only through {', '.join(modifiers)}."
        yield (
            f"Test of interaction, that each value of {by} has the same effect: "
            f"{_test_figures(test)}.{'' if by in modifiers else through}"
        )
    elif document["overall"]:
        yield (
            "There is no test of interaction, since the model does not let each subgroup have an "
            f"effect of its own. For one, cross the treatment with {by} in the formula."
        )
    if test := document["joint_test"]:
        caution = ", which is not a test of interaction" if by else ""
        yield f"Joint test that every effect is zero{caution}: {_test_figures(test)}."


def check_blocks(document: Document) -> list[Block]:
    rows = [
        (f"Check: {check['name']}", f"{check['status'].replace('-', ' ')}; {check['finding']}")
        for check in document["checks"]
    ]
    return [Grid([], rows)]


def warning_blocks(warnings: list[Document]) -> list[Block]:
    return [
        Paragraph(f"Warning [{warning['code']}]: {warning['message']}", "warning")
        for warning in warnings
    ]


def plain_grid(rows: list[Document], headers: dict[str, str]) -> Grid:
    return grid(
        {header: [number(row.get(name)) for row in rows] for name, header in headers.items()}
    )


def parameter_blocks(document: Document) -> list[Block]:
    def prior_text(prior: Document) -> str:
        parts = [
            f"{name} {number(prior[name])}"
            for name in ("df", "location", "scale")
            if prior[name] is not None
        ]
        return f"{prior['distribution']}({', '.join(parts)})"

    priors = {prior["name"]: prior_text(prior) for prior in document["priors"]}
    rows = [row | {"prior": priors.get(row["name"])} for row in document["parameters"]]
    headers = {
        "name": "Parameter",
        "prior": "Prior",
        "mean": "Mean",
        "sd": "SD",
        "rhat": "R-hat",
        "ess_bulk": "Bulk ESS",
        "ess_tail": "Tail ESS",
    }
    blocks: list[Block] = [plain_grid(rows, headers)] if rows else []
    if any(prior["distribution"] == "normal-qr" for prior in document["priors"]):
        blocks.append(
            Paragraph(
                "A normal-qr prior is on a coefficient of the centred, orthonormalized design, "
                "whose columns have an SD of 1. Means and SDs are in the covariates' own units."
            )
        )
    return blocks
