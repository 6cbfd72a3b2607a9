"""Describes an analysis in words: at length for its report, and in brief for a plan's footnotes.

Every sentence can be read alone, since analyses share those that they have in common.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from pymim.estimands.comparator import USUAL_ASSUMPTION
from pymim.estimators.base import EndpointWords
from pymim.models.priors import read_prior
from pymim.options import comma_separated
from pymim.populations.target import SimulatedCounts
from pymim.reading.expressions.syntax import is_call, parse
from pymim.reading.formula import Formula, read_formula
from pymim.reading.wording import Wording
from pymim.report import decisions, missing_outcomes, network
from pymim.report.blocks import Block, Paragraph
from pymim.report.cautions import cautions, reading_notes
from pymim.report.effects import Row, null_words, tested_words
from pymim.report.estimand import patients_left_out, population_sentences
from pymim.report.record import Record
from pymim.report.subgroups import subgroups_sentence
from pymim.specification import family_and_formula
from pymim.support.display import capitalized, in_words

_PRIORS = {
    "prior": "every coefficient",
    "prior_interactions": "every interaction with treatment",
    "prior_intercept": "the intercept",
    "prior_aux": "the dispersion, or each parameter of the baseline",
}
_VARIANCES = {
    "robust": "The variance was the robust (sandwich) one.",
    "ye": "The variance was that of Ye and others (2023), which relies on randomization alone.",
}
_POOLING = {
    "normal": "Intervals used the normal distribution.",
    "satterthwaite": "Intervals used Satterthwaite's degrees of freedom.",
    "simulation": "The syntheses were pooled by posterior simulation.",
}


def _formula(record: Record, text: str | None = None) -> Formula:
    """With any '.' left as it is, and without R's constants in place of columns such as T."""
    return read_formula(text or record.settings.formula, (".", "T", "F"))


def _terms(record: Record, text: str | None = None) -> str:
    formula, treatment = _formula(record, text), record.settings.treatment
    if len(record.data.index.arms) == 1 and treatment in formula.term_columns:
        formula = formula.without(treatment)
    labels = replace(record.labels, columns=record.labels.columns | {treatment: "treatment"})
    return labels.wording.terms(formula)


def _method_words(record: Record) -> EndpointWords:
    settings, words = record.settings, record.sections.method_words(record)
    if not record.estimator.uses_weights:
        return words
    if settings.balance:
        terms = _formula(record, f"y ~ {settings.balance.lstrip('~ ')}")
    else:
        terms = replace(_formula(record).without(settings.treatment), offsets=())
    return replace(words, balance=record.labels.wording.terms(terms))


def _outcome(record: Record) -> Iterator[str]:
    """The columns behind the endpoint and the arms, which their labels do not show."""
    settings, names, formula = record.settings, Wording(str), _formula(record)
    parts = in_words(map(names.of, formula.responses))
    if settings.responder:
        yield f"A responder was a patient with {names.of(parse(settings.responder))}."
    elif is_call(formula.responses[0], "Surv"):
        yield f"Time and status were from {in_words(map(names.of, formula.response_parts))}."
    elif parts not in record.endpoint_label:
        yield f"The outcome was {parts}."
    if settings.treatment:
        yield f"The treatment variable was {settings.treatment}."
    if set(settings.event) - {"", "1", "TRUE"}:
        yield f"The event was the value {comma_separated(settings.event).strip(',')}."


def _model(record: Record) -> Iterator[str]:
    settings, labels = record.settings, record.labels
    if record.estimator.has_outcome_model:
        yield f"The outcome model had {record.sections.model_words(settings)}."
        yield f"The terms of the model were {_terms(record)}."
        if settings.arm_models == "separate":
            yield "The model was fitted separately in each arm."
    if settings.strata:
        strata = in_words(map(labels.column, settings.strata))
        allowed = "variance" if settings.variance == "ye" else "model"
        yield f"Randomization was stratified by {strata}, which the {allowed} allowed for."


def _prior_words(text: str) -> str:
    prior = read_prior(text)
    name = {"student_t": "Student's t", "cauchy": "Cauchy", "laplace": "Laplace"}
    values = {"degrees of freedom": prior.df, "location": prior.location, "scale": prior.scale}
    if prior.distribution == "exponential":
        values = {"mean": prior.scale}
    parts = in_words(f"{key} {value:g}" for key, value in values.items() if value is not None)
    scaled = ", rescaled by the data's standard deviations" if prior.autoscale else ""
    return f"{name.get(prior.distribution, prior.distribution)}, with {parts}{scaled}"


def _given_priors(record: Record) -> Iterator[str]:
    settings = record.settings
    given = [(words, getattr(settings, name)) for name, words in _PRIORS.items()]
    given += [(f"the coefficient {name}", text) for name, text in settings.prior_coefficients]
    for words, text in given:
        if text and settings.prior_scaling:
            yield f"The prior for {words} was {_prior_words(text)}."


def _simulated_population(record: Record, shapes: Mapping[str, str]) -> Iterator[str]:
    settings, counts, column = record.settings, record.data.target, record.labels.column
    if not isinstance(counts, SimulatedCounts):
        return
    size = f" of {counts.published_size:,.0f} patients" if counts.published_size else ""
    source = "given" if "target_correlation" in record.provenance["inputs"] else "trial's"
    names = in_words(dict.fromkeys(column(row.covariate) for row in record.summary_fit))
    yield (
        f"The target population was simulated from the published summary{size} ({names}), under a "
        f"Gaussian copula with the {source} correlations."
    )
    forms = [
        f"{column(name)} had {'its shape in the trial' if x == 'trial' else f'a {x} distribution'}"
        for name, x in (shapes or dict(settings.marginals)).items()
    ]
    if forms:
        yield f"In the simulated population, {', and '.join(forms)}."
    for row, name in settings.target_names:
        yield f"The published row {row} was taken as the trial's {column(name)}."
    if columns := settings.target_columns:
        yield f"The published columns used were {in_words(columns)}."


def _population(record: Record, shapes: Mapping[str, str]) -> Iterator[str]:
    settings, labels = record.settings, record.labels
    if name := record.target_name:
        is_simulated = isinstance(record.data.target, SimulatedCounts)
        size = "" if is_simulated else f" ({record.data.target.used:,} patients)"
        yield f"Results were standardized to the population of {name}{size}."
    elif settings.target_arm:
        yield f"Results were standardized to the patients of arm {settings.target_arm}."
    elif (count := record.data.target.used) == record.data.index.used or record.network:
        yield "Results were standardized to the analysed patients."
    else:
        unit = "rows" if settings.cluster else "patients"
        without = (
            ", whether or not they had an outcome" if record.data.index.missing_outcome else ""
        )
        yield f"Results were standardized to {count:,} of the trial's {unit}{without}."
    yield from _simulated_population(record, shapes)
    if record.overlap and record.overlap.ess and not record.weights:
        yield (
            "As a measure of overlap, weights that match the target's means would leave the trial "
            f"an effective sample size of {record.overlap.ess:.1f}."
        )
    if settings.target_subset:
        condition = labels.condition(settings.target_subset)
        yield f"The target was restricted to those with {condition}; N counts all who were fitted."
    if settings.target_weights:
        yield f"The target's rows were weighted by {labels.column(settings.target_weights)}."
    if record.estimator.samples_target(settings):
        yield "Intervals are for the wider population of which the target's patients are a sample."
    else:
        yield "Intervals treat the target's covariates as fixed."
    if settings.by:
        yield f"One model gave the effect for each value of {labels.column(settings.by)}."


def _data(record: Record) -> Iterator[str]:
    settings, counts, labels = record.settings, record.data.index, record.labels
    if counts.unit:
        yield population_sentences(settings, counts, labels)
    elif settings.subset:
        kept = counts.read - counts.outside_subset
        yield f"Only the {kept:,} rows with {labels.condition(settings.subset)} were used."
    yield from patients_left_out(counts)
    if settings.na_values:
        values = in_words((value or "blank" for value in settings.na_values), "or")
        yield f"Values recorded as {values} were taken as missing."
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
                f"In the {place}, {labels.column(name)} was taken as measured with normal error of "
                f"known SD {sd:g}, and its true values were modelled by a regression on the other "
                "covariates."
            )
    if settings.cluster:
        yield (
            f"Rows with the same {labels.column(settings.cluster)} were taken as a cluster, and "
            f"intervals used Student's t with the degrees of freedom of {counts.clusters} clusters."
        )


def _comparison(record: Record) -> Iterator[str]:
    if record.comparator:
        yield record.comparator.method(record.settings)
    if counted := record.settings.at_risk_counted:
        yield f"The numbers at risk were taken as counted {counted} any events at the same time."
    yield from network.method_sentences(record)


def _alternative_words(record: Record, text: str) -> str:
    family, formula = family_and_formula(text)
    model = f"the {family} model" if family else "a model"
    return f"{model} with the terms {_terms(record, formula)}" if formula else model


def _sensitivity(record: Record) -> Iterator[str]:
    settings = record.settings
    if settings.alternative:
        weights = "their posterior probabilities, from equal prior ones"
        if settings.model_weights == "stacking":
            weights = "stacking weights from leave-one-out cross-validation"
        others = "; and with ".join(_alternative_words(record, x) for x in settings.alternative)
        yield f"The model was averaged with {others}. The models were weighted by {weights}."
    for name, values in settings.unmeasured:
        yield (
            f"The target lacks {record.labels.column(name)}, which was filled in from its "
            "regression on the other covariates in the trial, and moved to each mean of "
            f"{in_words(map(comma_separated, values))}. The main result assumes the first."
        )


def _tests(record: Record) -> Iterator[str]:
    if record.settings.null is not None:
        yield f"The effect was also tested against {null_words(record)}."
    yield from decisions.method_sentences(record)
    if record.subgroups:
        yield subgroups_sentence(record)


def _precision(record: Record) -> Iterator[str]:
    if record.settings.target_mcse and record.has_draws:
        most = record.settings.target_mcse
        yield f"The number of draws was chosen for a Monte Carlo error of at most {most:g}."
    if first := record.diagnostics.get("raised_from"):
        yield (
            f"The number of draws was raised from {first:,}, because a result was within three "
            "Monte Carlo errors of the threshold of significance."
        )


def _assumptions(record: Record) -> Iterator[str]:
    settings, published = record.settings, record.comparator
    if settings.variance == "ye":
        yield "The result relies on randomization, and holds even if the outcome model is wrong."
    if published or settings.variance != "ye":
        assumption = published.assumption if published else USUAL_ASSUMPTION
        yield f"The result assumes that {record.estimator.assumptions} {assumption}"
    if settings.imputes_outcomes:
        yield "It also relies on the imputation strategies, which the data cannot confirm."


def methods_blocks(record: Record, shapes: Mapping[str, str] | None = None) -> list[Block]:
    """`shapes` are the distributions of a simulated target's covariates, including the defaults."""
    settings, estimator = record.settings, record.estimator
    scales = list(dict.fromkeys(Row.of(effect).scale.words for effect in record.effects))
    seed = f", with seed {settings.seed}" if record.has_draws else ""
    opening = (
        f"The marginal {in_words(scales)} {'were' if scales[1:] else 'was'} estimated by "
        f"{estimator.title} ({estimator.credit}), using pymim "
        f"{record.provenance['versions']['pymim']} and its "
        f"{'R' if settings.engine == 'r' else 'Python'} engine{seed}."
    )
    further = [f"In R's notation, the model was {settings.formula}."]
    e_values = [
        "E-values (VanderWeele and Ding) are the risk ratio that an omitted covariate would "
        "need, with both study and outcome, to move the estimate or its interval to the null."
    ]
    paragraphs = [
        [
            opening,
            *_outcome(record),
            *_model(record),
            *(further if estimator.has_outcome_model else ()),
        ],
        [*estimator.describe(settings, _method_words(record)), *_given_priors(record)],
        [*record.sections.methods(record), *record.sections.details(record)],
        [*_population(record, shapes or {})],
        [*_comparison(record)],
        [*_data(record)],
        [*_sensitivity(record), *(e_values if any(x.e_value for x in record.robustness) else ())],
        [
            f"Intervals are two-sided, at the {100 * settings.conf_level:g}% level.",
            *_tests(record),
            *_precision(record),
        ],
        [*_assumptions(record)],
    ]
    return [Paragraph(" ".join(sentences)) for sentences in paragraphs if sentences]


def _estimator_in_brief(record: Record) -> Iterator[str]:
    settings, estimator = record.settings, record.estimator
    method = capitalized(estimator.title) + (", run in R" if settings.engine == "r" else "")
    if option := estimator.draw_count_option(settings.variance):
        draws = "resamples" if option == "resamples" else "draws"
        method += f", with {getattr(settings, option):,} {draws} (seed {settings.seed})"
    yield f"{method}."
    yield from estimator.in_brief(settings, _method_words(record))
    if settings.prior_scaling and not settings.prior:
        scaling = "QR" if settings.prior_scaling == "qr" else "rstanarm's"
        yield f"Default priors were weakly informative, with {scaling} scaling."
    yield from _given_priors(record)
    if settings.variance in _VARIANCES and not estimator.uses_weights:
        yield _VARIANCES[settings.variance]
    if settings.pooling in _POOLING and estimator.has_syntheses:
        yield _POOLING[settings.pooling]
    if settings.conf_level != 0.95:
        yield f"Intervals are at the {100 * settings.conf_level:g}% level."


def footnote_sentences(record: Record) -> list[str]:
    """All that sets one analysis apart from another."""
    tipping = [missing_outcomes.tipping_sentence(record, tested_words(record))]
    return [
        *_estimator_in_brief(record),
        *_outcome(record),
        *_model(record),
        *record.sections.methods(record),
        *_population(record, {}),
        *_comparison(record),
        *_data(record),
        *(tipping if record.shifts else ()),
        *_sensitivity(record),
        *_tests(record),
    ]


def warning_sentences(record: Record) -> list[str]:
    return [
        *(f"Caution: {text}" for text in cautions(record.warnings)),
        *(f"Note on the data: {text}" for text in reading_notes(record.warnings)),
    ]
