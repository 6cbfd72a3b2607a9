"""How an analysis was done, as labelled facts from its JSON document."""

from typing import Any

from pymim.estimators.methods import ESTIMATORS
from pymim.outcomes.families import FAMILIES
from pymim.report.blocks import number
from pymim.specification import PRIOR_OPTIONS
from pymim.support.display import Document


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
    words = f"{'an' if kind.words[0] in 'aeiou' else 'a'} {kind.words} baseline"
    if settings["arm_models"] == "baselines":
        words += " for each arm"
        sort = f"{sort} form for the covariates"
    else:
        sort += " form"
    return f"{words} (knots at {knots}) in {sort}" if knots else f"{words} in {sort}"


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
    if patients := counts.get("patients"):
        parts.append(
            f"{patients['not_analysed']:,} of {patients['in_file']:,} patients have no analysed row"
        )
    parts.append(f"{sum(counts['imputed'].values()):,} values imputed" if counts["imputed"] else "")
    parts.append(
        f"effective size {counts['effective_size']:,.0f}" if "effective_size" in counts else ""
    )
    return "; ".join(filter(None, parts))


def _priors_text(settings: Document) -> str:
    if settings["prior"]:
        return "as given"
    scaling = "rstanarm's scaling"
    if settings["prior_scaling"] == "qr":
        scaling = "QR scaling (in rstanarm, QR = TRUE)"
    some_given = any(settings[name] for name in PRIOR_OPTIONS)
    return f"{'as given, and otherwise ' if some_given else ''}the defaults, with {scaling}"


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
        if len(weights["arms"]) > 1:
            how = "separately" if settings.get("balance_arms") else "together"
            text += f" ({by_arm}), with the arms weighted {how}"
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
    if settings.get("prior_scaling"):  # an older record has no such setting
        rows.append(("Priors", _priors_text(settings)))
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
    if draws and "raised_from" in checks:
        raised = f"raised from {checks['raised_from']:,} to {settings[draws]:,}"
        rows.append(
            ("Draws", f"{raised}, since a result was close to the threshold of significance")
        )
    if settings["variance"] != "model" or not draws:
        rows.append(("Variance", _variance_text(document)))
    if draws:
        return [*rows, ("Seed", str(settings["seed"]))]
    return [*rows, ("Monte Carlo error", "none: no random numbers are used, so no seed matters")]


def variance_words(variance: str) -> str:
    names = {"model": "the model's", "ye": "Ye's", "fitted-weights": "robust, for fitted weights"}
    return names.get(variance, variance)


def _variance_text(document: Document) -> str:
    settings, counts = document["settings"], document["data"]["index"]
    words = variance_words(settings["variance"])
    if settings["cluster"]:
        return f"{words}, with {counts['clusters']} clusters of {settings['cluster']}"
    if settings["strata"]:
        return f"{words}, with {counts['strata']} strata of {settings['strata']}"
    return words
