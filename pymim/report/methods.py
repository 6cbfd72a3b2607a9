"""The methods paragraph of a report."""

from collections.abc import Iterator, Mapping

from pymim.estimands.comparator import USUAL_ASSUMPTION
from pymim.options import comma_separated
from pymim.populations.target import SimulatedCounts
from pymim.report.blocks import Paragraph
from pymim.report.effects import Row, null_words
from pymim.report.estimand import patients_left_out
from pymim.report.record import Record


def _shapes(record: Record, chosen: Mapping[str, str]) -> Iterator[str]:
    shapes = [
        f"{name} had "
        + ("its shape in the trial" if shape == "trial" else f"a {shape} distribution")
        for name, shape in (chosen or dict(record.settings.marginals)).items()
    ]
    if shapes:
        yield f"In that population, {', and '.join(shapes)}."
    for row, column in record.settings.target_names:
        yield f"The published row {row} was taken as the trial's {column}."
    if columns := record.settings.target_columns:
        yield f"The published columns used were {', '.join(columns)}."


def _inference(record: Record) -> Iterator[str]:
    settings = record.settings
    if settings.target_mcse and record.has_draws:
        most = settings.target_mcse
        yield f"The number of draws was chosen for a numerical precision of {most:g}."
    if first := record.diagnostics.get("raised_from"):
        yield (
            f"The number of draws was raised from {first:,}, because a result was within three "
            "Monte Carlo errors of the threshold of significance."
        )
    yield f"Intervals are two-sided, at the {100 * settings.conf_level:g}% level."
    if settings.null is not None:
        yield f"The effect was also tested against {null_words(record)}."


def _population(record: Record, shapes: Mapping[str, str]) -> Iterator[str]:
    settings, counts = record.settings, record.data.target
    if isinstance(counts, SimulatedCounts):
        whose = f"of {counts.published_size:,.0f} patients " if counts.published_size else ""
        source = "given" if "target_correlation" in record.provenance["inputs"] else "trial's"
        names = ", ".join(dict.fromkeys(row.covariate for row in record.summary_fit))
        yield (
            f"The target population was simulated from the published summary {whose}({names}), by "
            f"quasi-random points under a Gaussian copula with the {source} correlations."
        )
        yield from _shapes(record, shapes)
    if settings.target_subset:
        yield f"The target was restricted to those with {settings.target_subset}."
    if settings.target_weights:
        yield f"The target's rows were weighted by {settings.target_weights}."
    if settings.target_uncertainty:
        yield "The target's own sampling error was added."
    if settings.by:
        yield f"The same fit gave an effect for each value of {settings.by} in the target."


def _data(record: Record) -> Iterator[str]:
    settings, counts = record.settings, record.data.index
    if settings.subset:
        kept = counts.read - counts.outside_subset
        yield f"Only the {kept:,} rows with {settings.subset} were analysed."
    yield from patients_left_out(counts)
    if settings.na_values:
        yield f"Values recorded as {' or '.join(settings.na_values)} were taken as missing."
    if counts.dropped:
        yield f"{counts.dropped:,} rows with a missing covariate or treatment were left out."
    if counts.missing_outcome:
        yield f"{counts.missing_outcome:,} missing outcomes were taken as missing at random."
    if counts.imputed or record.data.target.imputed:
        yield "Missing covariates were taken as missing at random, and imputed by a Bayesian model."
    errors = {"trial": settings.measurement_error, "target": settings.target_measurement_error}
    for place, sds in errors.items():
        for name, sd in sds:
            yield (
                f"In the {place}, {name} was taken as measured with normal error of known SD "
                f"{sd:g}, and its true values as latent, with a regression on the other "
                "covariates."
            )
    yield from record.sections.methods(record)
    if settings.cluster:
        yield (
            f"Rows with the same {settings.cluster} were taken as a cluster, and intervals used "
            f"Student's t with the degrees of freedom of {counts.clusters} clusters."
        )


def _comparison(record: Record) -> Iterator[str]:
    if record.comparator:
        yield record.comparator.method(record.settings)
    if counted := record.settings.at_risk_counted:
        yield f"The numbers at risk were taken as counted {counted} any events at the same time."


def _sensitivity(record: Record) -> Iterator[str]:
    settings = record.settings
    if settings.alternative:
        weights = "their posterior probabilities, from equal prior ones"
        if settings.model_weights == "stacking":
            weights = "stacking weights from leave-one-out cross-validation"
        yield (
            f"That model was averaged with {'; '.join(settings.alternative)}: each draw took "
            f"its model at random, by {weights}. The model checks are of the heaviest model, and "
            "the parameters of the first."
        )
    for name, values in settings.unmeasured:
        yield (
            f"The target lacks {name}, which was filled in from its regression on the other "
            "covariates in the trial, and moved to each mean of "
            f"{', '.join(map(comma_separated, values))}. The main result assumes the first."
        )
    if any(row.e_value for row in record.robustness):
        yield (
            "E-values (VanderWeele and Ding) are the risk ratio that an omitted covariate would "
            "need, with both study and outcome, to move the estimate or its interval to the null."
        )


def _model(record: Record) -> Iterator[str]:
    settings, counts = record.settings, record.data.index
    if record.estimator.has_outcome_model:
        units = "rows" if settings.cluster else "patients"
        separately = ", separately in each arm" if settings.arm_models == "separate" else ""
        yield (
            f"The outcome model, {settings.formula}, had {record.sections.model_words(settings)}, "
            f"and was fitted to {counts.used} {units}{separately}."
        )
    if settings.reference and len(counts.arms) > 1:
        yield f"The reference arm was {settings.reference}."
    if settings.event:
        yield f"The outcome counted as the event was {comma_separated(settings.event)}."


def methods_paragraph(record: Record, shapes: Mapping[str, str] | None = None) -> Paragraph:
    """`shapes` are the distributions of a simulated target's covariates, including the defaults."""
    settings, estimator = record.settings, record.estimator
    scales = list(dict.fromkeys(Row.of(effect).scale.words for effect in record.effects))
    seed = f", at seed {settings.seed}" if record.has_draws else ""
    assumption = record.comparator.assumption if record.comparator else USUAL_ASSUMPTION
    sentences = [
        f"The marginal {' and '.join(scales)} {'were' if scales[1:] else 'was'} estimated by "
        f"{estimator.title} ({estimator.credit}), with pymim "
        f"{record.provenance['versions']['pymim']} and its "
        f"{'R' if settings.engine == 'r' else 'Python'} engine{seed}.",
        *_model(record),
        *_population(record, shapes or {}),
        *estimator.describe(settings, record.sections.method_words(record)),
        *_sensitivity(record),
        *_comparison(record),
        *_data(record),
        *_inference(record),
        f"The result assumes that {estimator.assumptions} {assumption}",
    ]
    return Paragraph(" ".join(sentences))
