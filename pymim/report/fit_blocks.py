"""The parts of a report on one analysis, from its JSON document."""

import math
from collections.abc import Iterator
from typing import Any

from pymim.estimators.methods import ESTIMATORS
from pymim.outcomes.families import FAMILIES
from pymim.outcomes.measures import MEASURES
from pymim.report.blocks import Block, Grid, Paragraph, grid, number, rounded
from pymim.report.effect_rows import NOTES, Document, all_rows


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
    """The outcome's own words, such as "log rate ratio", if the caller has added them."""
    own = document.get("scale_words", {})
    return str(own.get((row["outcome"], row["scale"]), MEASURES[row["scale"]].words))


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
        if document["curves"]:
            arms = {
                "In the target": arms["Marginal mean"],
                "Measure": list(map(_measure_text, means)),
            }
        blocks.append(grid(label_columns(means, document) | arms | figures(means)))
    if document["medians"]:
        blocks.append(_median_grid(document))
    if published := document["comparator"]:
        blocks.append(Paragraph(_published_text(published, document["settings"]["scale"])))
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
    return f"{what} {mean['time']:g}"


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


def model_words(document: Document) -> str:
    settings = document["settings"]
    if not document["baselines"]:
        return f"a {settings['family']} family and {settings['link']} link"
    kind: Any = FAMILIES[settings["family"]]
    sort = "proportional-hazards" if kind.has_proportional_hazards else "accelerated-failure-time"
    knots = ", and at ".join(
        ", ".join(number(knot, 3) for knot in baseline["knots"])
        for baseline in document["baselines"]
        if baseline["knots"]
    )
    article = "an" if kind.words[0] in "aeiou" else "a"
    return f"{article} {kind.words} baseline{f' (knots at {knots})' * bool(knots)} in {sort} form"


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


def _rows_text(counts: Document) -> str:
    if "published_size" in counts:
        size = counts["published_size"]
        whom = f"{size:,.0f} published patients" if size else "a published population"
        share = counts["used"] / counts["read"]
        return f"{whom}, rebuilt from their summary" + (
            f"; {share:.0%} of them used" if share < 1 else ""
        )
    parts = [f"{counts['used']:,} of {counts['read']:,} rows used"]
    if "arms" in counts:
        parts[0] += f" ({', '.join(f'{arm}: {size}' for arm, size in counts['arms'].items())})"
    words = {
        "outside_subset": "outside the subset",
        "missing_outcome": "without an outcome",
        "zero_weight": "of weight zero",
    }
    parts += [f"{counts[name]:,} {text}" for name, text in words.items() if counts.get(name)]
    parts.append(
        f"{counts['dropped']:,} dropped for missing covariates or treatment"
        if counts["dropped"]
        else ""
    )
    parts.append(f"{sum(counts['imputed'].values()):,} values imputed" if counts["imputed"] else "")
    parts.append(
        f"effective size {counts['effective_size']:,.0f}" if "effective_size" in counts else ""
    )
    return "; ".join(filter(None, parts))


def fact_rows(document: Document) -> list[tuple[str, str]]:
    settings, checks = document["settings"], document["diagnostics"]
    separate = "; fitted to each arm" if settings["arm_models"] == "separate" else ""
    form = f"{settings['family']}, {settings['link']} link"
    if baselines := document["baselines"]:
        form = f"{sum(each['events'] for each in baselines)} events; {model_words(document)}"
    rows = [
        (
            "Model",
            f"{settings['formula']}  ({form}{separate})",
        ),
        ("Trial", _rows_text(document["data"]["index"])),
        ("Target", _rows_text(document["data"]["target"])),
    ]
    estimator = ESTIMATORS[settings["method"]]
    draws = estimator.draws_under(settings["variance"])
    if not estimator.has_outcome_model:
        rows = rows[1:]
    if weights := document["weights"]:
        by_arm = ", ".join(f"{arm['arm']}: {arm['ess']:.1f}" for arm in weights["arms"])
        text = f"effective sample size {weights['ess']:.1f} of {weights['n']:,}"
        text += f" ({by_arm})" * (len(weights["arms"]) > 1)
        rows.append(("Weights", f"{text}; the largest is {weights['largest']:.1f} times the mean"))
    if overlap := document["overlap"]:
        reach = "no weights can match it"
        if overlap.get("ess"):
            reach = f"weights that match it have an effective sample size of {overlap['ess']:.1f}"
        largest = max(abs(row["standardized_difference"]) for row in overlap["covariates"])
        rows.append(
            (
                "Overlap",
                f"{overlap['share_outside']:.1%} of the target is outside the trial's range; "
                f"largest standardized difference {largest:.2f}"
                + f"; {reach}"
                * (not weights and "ess" in overlap),
            )
        )
    if "rhat" in checks:
        handed = ", after laplace-mh proved poor" if "handed_over_from" in checks else ""
        rows.append(
            (
                "Sampler",
                f"{checks['sampler']}{handed}: R-hat {checks['rhat']:.3f}, bulk ESS "
                f"{checks['ess_bulk']:.0f} and tail ESS {checks['ess_tail']:.0f} of "
                f"{checks['draws']} draws",
            )
        )
    for smooth in checks.get("smooths", ()):
        figures = f"{smooth['effective_df']:.1f} effective df, tau {number(smooth['tau'])}"
        rows.append(("Smooth", f"{smooth['name']}: {figures}"))
    if settings["synthesis"]:
        size = (
            f" ({settings['synthesis_size']:,} rows an arm)" if settings["synthesis_size"] else ""
        )
        rows.append(
            (
                "Synthesis",
                f"{settings['synthesis']}{size}, M = {settings['syntheses']}. "
                f"{checks['synthesis_reason']}",
            )
        )
        negative = (
            f"; {checks['negative_variance_draws']} of {checks['simulation_draws']} variance draws "
            "negative"
            if "simulation_draws" in checks
            else ""
        )
        rows.append(("Pooling", settings["pooling"] + negative))
    if "resamples" in checks:
        rows.append(
            ("Bootstrap", f"{checks['resamples']} resamples, {checks['failed_resamples']} failed")
        )
    if settings["variance"] != "model" or not draws:
        rows.append(("Variance", _variance_text(document)))
    if draws:
        return [*rows, ("Seed", str(settings["seed"]))]
    return [*rows, ("Monte Carlo error", "none: no random numbers are used, so no seed matters")]


def _variance_text(document: Document) -> str:
    settings, counts = document["settings"], document["data"]["index"]
    names = {"model": "the model's", "ye": "Ye's", "fitted-weights": "robust, for fitted weights"}
    words = names.get(settings["variance"], settings["variance"])
    if settings["cluster"]:
        return f"{words}, with {counts['clusters']} clusters of {settings['cluster']}"
    if settings["strata"]:
        return f"{words}, with {counts['strata']} strata of {settings['strata']}"
    return words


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
    return [plain_grid(rows, headers)] if rows else []
