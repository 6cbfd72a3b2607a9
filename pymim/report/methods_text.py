"""The methods paragraph of a report, from its JSON document."""

from collections.abc import Iterator

from pymim.estimators.methods import ESTIMATORS
from pymim.report.blocks import Paragraph
from pymim.report.facts import model_words
from pymim.report.fit_blocks import null_words, scale_words, shows_cox, ties_of
from pymim.report.sensitivity_blocks import sensitivity_sentences
from pymim.results.estimand import patients_left_out
from pymim.support.display import Document

_SOURCES = {
    "stated": "as it was printed",
    "arms": "from the published results of each arm",
    "patients": "from the competitor's patients",
    "curve": "from patients reconstructed from its curve and numbers at risk (Guyot and others)",
}


def _shapes(document: Document) -> Iterator[str]:
    """Those that were chosen by default too, if the caller has added them."""
    shapes = [
        f"{name} had "
        + ("its shape in the trial" if shape == "trial" else f"a {shape} distribution")
        for name, shape in document.get("shapes", document["settings"]["marginals"]).items()
    ]
    if shapes:
        yield f"In that population, {', and '.join(shapes)}."
    for row, column in document["settings"]["target_names"].items():
        yield f"The published row {row} was taken as the trial's {column}."
    if columns := document["settings"].get("target_columns"):
        yield f"The published columns used were {', '.join(columns)}."


def _inference(document: Document) -> Iterator[str]:
    settings = document["settings"]
    if settings["target_mcse"] and ESTIMATORS[settings["method"]].draws_under(settings["variance"]):
        most = settings["target_mcse"]
        yield f"The number of draws was chosen for a numerical precision of {most:g}."
    if first := document["diagnostics"].get("raised_from"):
        yield (
            f"The number of draws was raised from {first:,}, because a result was within three "
            "Monte Carlo errors of the threshold of significance."
        )
    yield f"Intervals are two-sided, at the {100 * settings['conf_level']:g}% level."
    if settings["null"] is not None:
        yield f"The effect was also tested against {null_words(document)}."
    if shows_cox(document):
        ties = ties_of(document).capitalize()
        yield f"Cox models of observed data used {ties}'s method for ties."


def _population(document: Document) -> Iterator[str]:
    settings, counts = document["settings"], document["data"]["target"]
    if "published_size" in counts:
        whose = f"of {counts['published_size']:,.0f} patients " if counts["published_size"] else ""
        source = "given" if "target_correlation" in document["provenance"]["inputs"] else "trial's"
        names = ", ".join(dict.fromkeys(row["covariate"] for row in document["summary_fit"]))
        yield (
            f"The target population was rebuilt from the published summary {whose}({names}), by "
            f"quasi-random points under a Gaussian copula with the {source} correlations."
        )
        yield from _shapes(document)
    if settings["target_subset"]:
        yield f"The target was restricted to those with {settings['target_subset']}."
    if settings["target_weights"]:
        yield f"The target's rows were weighted by {settings['target_weights']}."
    if settings["target_uncertainty"]:
        yield "The target's own sampling error was added."
    if settings["by"]:
        yield f"The same fit gave an effect for each value of {settings['by']} in the target."


def _comparison(document: Document) -> Iterator[str]:
    published = document["comparator"]
    if published is None:
        return
    source, settings = _SOURCES[published["source"]], document["settings"]
    if ends := settings["comparator_interval"]:
        source += f", with a standard error from its 95% interval of {ends[0]:g} to {ends[1]:g}"
    if published["anchor"]:
        yield (
            "In an anchored indirect comparison (Bucher and others), the effect of "
            f"{published['label']} against {published['anchor']} was taken {source}, and "
            "subtracted, and the variances were added."
        )
    else:
        yield (
            f"The comparison was unanchored. The outcomes of {published['label']} were taken "
            f"{source}, and their sampling variance was added."
        )
    if counted := settings.get("at_risk_counted"):
        yield f"The numbers at risk were taken as counted {counted} any events at the same time."
    if document["baselines"] and published["source"] == "arms":
        yield "The published hazards were taken as constant over time."


def _data(document: Document) -> Iterator[str]:
    settings, counts = document["settings"], document["data"]["index"]
    if settings["subset"]:
        kept = counts["read"] - counts["outside_subset"]
        yield f"Only the {kept:,} rows with {settings['subset']} were analysed."
    yield from patients_left_out(counts)
    if settings["na_values"]:
        yield f"Values recorded as {' or '.join(settings['na_values'])} were taken as missing."
    if counts["dropped"]:
        yield f"{counts['dropped']:,} rows with a missing covariate or treatment were left out."
    if counts["missing_outcome"]:
        yield f"{counts['missing_outcome']:,} missing outcomes were taken as missing at random."
    if any(each["imputed"] for each in document["data"].values()):
        yield "Missing covariates were taken as missing at random, and imputed by a Bayesian model."
    for place, option in {"trial": "", "target": "target_"}.items():
        for name, sd in (settings.get(f"{option}measurement_error") or {}).items():
            yield (
                f"In the {place}, {name} was taken as measured with normal error of known SD {sd}, "
                "and its true values as latent, with a regression on the other covariates."
            )
    if document["baselines"]:
        given = ", given the model's terms" * (document["weights"] is None)
        yield (
            f"Effects were taken up to a horizon of {settings['horizon']:g}, and censoring was "
            f"assumed to be independent of the event{given}."
        )
    has_model = ESTIMATORS[settings["method"]].has_outcome_model
    if (
        document["baselines"]
        and has_model
        and len(counts["arms"]) > 1
        and settings["arm_models"] == "shared"
    ):
        yield (
            "The model takes the treatment's effect as constant over all follow-up, so events "
            "after the horizon also inform the estimate."
        )
    if settings["cluster"]:
        yield (
            f"Rows with the same {settings['cluster']} were taken as a cluster, and intervals used "
            f"Student's t with the degrees of freedom of {counts['clusters']} clusters."
        )


def _assumptions(document: Document) -> str:
    start = f"The result assumes that {ESTIMATORS[document['settings']['method']].assumptions}"
    if document["comparator"] and document["comparator"]["anchor"] is None:
        return (
            f"{start} every covariate that bears on the outcome, and that the studies measured it "
            "in the same way. Randomization gives no protection here: this is far stronger than an "
            "anchored comparison's assumption, cannot be checked, and is seldom met in full."
        )
    return (
        f"{start} every confounder, and every covariate that modifies the effect and differs "
        "between trial and target."
    )


def methods_paragraph(document: Document) -> Paragraph:
    settings = document["settings"]
    scales = " and ".join(dict.fromkeys(scale_words(row, document) for row in document["effects"]))
    verb = "were" if " and " in scales else "was"
    estimator = ESTIMATORS[settings["method"]]
    seed = f", at seed {settings['seed']}" if estimator.draws_under(settings["variance"]) else ""
    units = "rows" if settings["cluster"] else "patients"
    separately = ", separately in each arm" if settings["arm_models"] == "separate" else ""
    engine = "its R engine" if settings["engine"] == "r" else "its Python engine"
    model = (
        f"The outcome model, {settings['formula']}, had {model_words(document)}, and was fitted to "
        f"{document['data']['index']['used']} {units}{separately}."
    )
    coding = [
        f"The {what} was {settings[name]}."
        for name, what in (
            ("reference", "reference arm"),
            ("event", "outcome counted as the event"),
        )
        if settings[name] and len(document["data"]["index"]["arms"]) > (name == "reference")
    ]
    sentences = [
        f"The marginal {scales} {verb} estimated by {estimator.title} ({estimator.credit}), with "
        f"pymim {document['provenance']['versions']['pymim']} and {engine}{seed}.",
        *[model] * estimator.has_outcome_model,
        *coding,
        *_population(document),
        *estimator.describe(settings),
        *sensitivity_sentences(document),
        *_comparison(document),
        *_data(document),
        *_inference(document),
        _assumptions(document),
    ]
    return Paragraph(" ".join(sentences))
