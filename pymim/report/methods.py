"""The report's prose for a reviewer: the methods, and the warnings in brief."""

from collections.abc import Iterator, Mapping, Sequence

from pymim.errors import Notice
from pymim.estimands.comparator import USUAL_ASSUMPTION
from pymim.options import comma_separated
from pymim.populations.target import SimulatedCounts
from pymim.report import decisions, missing_outcomes, network
from pymim.report.blocks import Block, Heading, Paragraph
from pymim.report.effects import Row, null_words
from pymim.report.estimand import patients_left_out, population_sentences
from pymim.report.record import Record
from pymim.report.subgroups import subgroups_sentence
from pymim.support.display import in_words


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
    yield from decisions.method_sentences(record)
    if record.subgroups:
        yield subgroups_sentence(record)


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
    if settings.target_arm:
        yield f"The target was the patients of arm {settings.target_arm}."
    if settings.target_subset:
        yield f"The target was restricted to those with {settings.target_subset}."
    if settings.target_weights:
        yield f"The target's rows were weighted by {settings.target_weights}."
    if record.estimator.samples_target(settings) and settings.variance != "ye":
        yield "The target's own sampling error was added."
    if settings.by:
        yield f"The same fit gave an effect for each value of {settings.by} in the target."


def _data(record: Record) -> Iterator[str]:
    settings, counts = record.settings, record.data.index
    if counts.unit:
        yield population_sentences(settings, counts)
    elif settings.subset:
        kept = counts.read - counts.outside_subset
        yield f"Only the {kept:,} rows with {settings.subset} were analysed."
    yield from patients_left_out(counts)
    if settings.na_values:
        yield f"Values recorded as {' or '.join(settings.na_values)} were taken as missing."
    if counts.dropped:
        yield f"{counts.dropped:,} rows with a missing covariate or treatment were left out."
    if counts.missing_outcome:
        yield f"{counts.missing_outcome:,} missing outcomes were taken as missing at random."
    yield from missing_outcomes.method_sentences(record)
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
    if settings.strata and settings.variance != "ye":
        yield f"It adjusted for the stratification factors, {', '.join(settings.strata)}."
    if settings.reference and len(counts.arms) > 1:
        yield f"The reference arm was {settings.reference}."
    if settings.event:
        yield f"The outcome counted as the event was {comma_separated(settings.event)}."


def _assumptions(record: Record) -> Iterator[str]:
    settings, published = record.settings, record.comparator
    if settings.variance == "ye":
        yield "The result rests on randomization, and holds even if the outcome model is wrong."
    if published or settings.variance != "ye":
        assumption = published.assumption if published else USUAL_ASSUMPTION
        yield f"The result assumes that {record.estimator.assumptions} {assumption}"
    if settings.imputes_outcomes:
        yield "It also rests on the imputation model and strategies, which the data cannot confirm."


def methods_paragraph(record: Record, shapes: Mapping[str, str] | None = None) -> Paragraph:
    """`shapes` are the distributions of a simulated target's covariates, including the defaults."""
    settings, estimator = record.settings, record.estimator
    scales = list(dict.fromkeys(Row.of(effect).scale.words for effect in record.effects))
    seed = f", at seed {settings.seed}" if record.has_draws else ""
    sentences = [
        f"The marginal {in_words(scales)} {'were' if scales[1:] else 'was'} estimated by "
        f"{estimator.title} ({estimator.credit}), with pymim "
        f"{record.provenance['versions']['pymim']} and its "
        f"{'R' if settings.engine == 'r' else 'Python'} engine{seed}.",
        *_model(record),
        *network.method_sentences(record),
        *_population(record, shapes or {}),
        *estimator.describe(settings, record.sections.method_words(record)),
        *_sensitivity(record),
        *_comparison(record),
        *_data(record),
        *_inference(record),
        *_assumptions(record),
    ]
    return Paragraph(" ".join(sentences))


SUBGROUPS_CAUTION = (
    "The model does not let the treatment's effect depend on the subgroup, so similar effects in "
    "the subgroups are an assumption and not a finding."
)
# Each caution, with the codes that call for it. The gravest come first.
_CAUTIONS = {
    "The rows hold several endpoints, which were pooled as if they were one.": "several-endpoints",
    "The times are not all in one unit.": "mixed-time-units",
    SUBGROUPS_CAUTION: "subgroup-not-modelled",
    "The arms differ at baseline, and the adjustment may not remove the confounding.":
        "arms-unbalanced",
    "The studies disagree about the treatments' effects, even after adjustment.": "heterogeneity",
    "The comparator's curve is set beside ours without the common arm, and so without the "
    "protection of randomization.": "curves-unanchored",
    "A study has only one arm, and so adds nothing to the comparisons.": "single-arm-study",
    "The common arm fared differently in the two trials, even after adjustment.": "anchor-mismatch",
    "Part of the target population lies beyond the trial's patients, so the result rests on "
    "extrapolation.": "extrapolation",
    "After weighting, few patients carry the result.": "low-ess extreme-weights",
    "The result reaches beyond the trial's follow-up.": "beyond-follow-up",
    "Few patients are still at risk at the horizon.": "few-at-risk",
    "Censoring depends on patients' characteristics, which this method does not allow for.":
        "censoring-informative",
    "The published hazard is assumed to be constant over time.": "published-constant-hazard",
    "The two trials' effects may be for different lengths of follow-up.": "published-horizon",
    "The null value was taken as the logarithm of a ratio, which should be confirmed.":
        "null-scale",
    "The direction of the non-inferiority margin should be confirmed.": "margin-direction",
    "Some outcomes that are taken as observed were filled in by another rule.": "derived-rows",
    "A condition on patients has made their outcomes missing, and has not left them out.":
        "subset-of-patients",
    "The imputation does not use the outcomes at other visits.": "visits-unused",
    "The model does not let the effect depend on a covariate that predicts dropout.":
        "dropout-not-modelled",
    "The visit that is analysed may not be a scheduled one.": "last-visit",
    "Many missing outcomes are imputed at random, since those patients have a later visit.":
        "gaps-at-random",
    "Rounding error decides whether some patients are responders.": "responder-rounding",
    "Non-responders may be counted as having the good outcome.": "non-responder-event",
    "A subgroup analysis has no result.": "subgroups-failed",
    "The outcome model may not fit the data, and its form may affect the result.":
        "mean-misfit baseline-misfit early-horizon",
    "The odds do not appear to be proportional across the categories.": "odds-not-proportional",
    "The indirect effect is on a scale that a common arm links only roughly.": "not-transitive",
    "The hazards do not appear to be proportional.": "hazards-not-proportional",
    "The data vary otherwise than the model assumes, so the intervals may have the wrong width.":
        "variance-misfit published-overdispersion",
    "Some rows may not be independent patients, so the intervals may be too narrow.":
        "repeated-patients repeated-rows grouped-rows",
    "There are few events, patients or clusters for a model of this size.":
        "few-events few-units few-clusters rare-cause separation separated-resamples",
    "A covariate is tied to the treatment, so their effects are hard to tell apart.":
        "covariate-tied-to-arm",
    "The prior distributions affect the result.": "prior-conflict dispersion-prior",
    "The result depends on which model is chosen, or on how the models are weighted.":
        "models-disagree model-weights",
    "Some patients have no outcome, which is assumed to be missing at random.": "outcomes-missing",
    "Some rows were left out because of missing values.":
        "rows-dropped target-rows-dropped subset-unknown",
    "The target population was rebuilt from a summary that does not settle it, or that it does "
    "not match in full.": "summary-combination summary-misfit summary-shape summary-spread",
    "Some published figures should be checked against their source.":
        "published-count published-exposure published-fraction published-interval "
        "published-no-events published-outcome-unused published-scale published-sd "
        "published-time-units published-unread",
    "The patients reconstructed from the published curve may not represent it well.":
        "reconstruction-at-risk reconstruction-misfit reconstruction-scans reconstruction-short "
        "reconstruction-sparse",
    "A result is so close to the threshold of significance that another random seed could put it "
    "on the other side.": "seed-sensitive",
    "The computation may not be accurate enough, and the figures could change if it were repeated.":
        "convergence divergences draws-misfit failed-resamples monte-carlo-error "
        "integration-error negative-variance-draws poor-sampler small-syntheses",
    "The control arm, the event or the type of outcome was inferred, and should be confirmed.":
        "reference-assumed event-assumed family-assumed numeric-arms censoring-flag nearly-binary "
        "total-as-failures levels-assumed censoring-assumed",
    "Some values in the data may not have been read as they were meant.":
        "blank-flag blank-or-error codes-assumed column-case dates-and-numbers encoding "
        "error-cells footnote hidden-rows missing-as-false percent-format target-coding",
    "A setting was given that had no effect on this analysis.": "unused-option",
}  # fmt: skip
_OTHER = "The analysis gave a technical warning that the analyst should review."
_BY_CODE = {code: text for text, codes in _CAUTIONS.items() for code in codes.split()}


def cautions(warnings: Sequence[Notice]) -> list[str]:
    called = {_BY_CODE.get(warning.code, _OTHER) for warning in warnings}
    return [text for text in (*_CAUTIONS, _OTHER) if text in called]


def caution_blocks(warnings: Sequence[Notice]) -> list[Block]:
    if not warnings:
        return []
    return [
        Heading("Cautions"),
        *(Paragraph(text, "warning") for text in cautions(warnings)),
        Paragraph("The technical details are under Diagnostics."),
    ]


def assumes_equal_subgroups(record: Record) -> bool:
    return any(warning.code == "subgroup-not-modelled" for warning in record.warnings)
