"""The report's tables and words about patients, visits and missing outcomes."""

from collections import Counter
from collections.abc import Iterable, Iterator

from pymim.estimators.missing_outcomes import ShiftTippingPoint, VisitSummary, varied_arms
from pymim.options import Settings, comma_separated, main_shift
from pymim.populations.dropout import MAR, NON_RESPONDER
from pymim.populations.labels import Labels, visit_words
from pymim.populations.trial import TrialCounts
from pymim.report.blocks import Block, number, rounded, text_table
from pymim.report.record import Record
from pymim.support.display import in_words

STRATEGY_WORDS = {
    "mar": "missing at random",
    "jump-to-reference": "jump to reference",
    "copy-reference": "copy reference",
    "copy-increments": "copy increments in reference",
    "non-responder": "non-responder imputation",
}


def _totals(tallies: Iterable[dict[str, int] | None]) -> Counter[str]:
    return sum((Counter(tally or {}) for tally in tallies), Counter())


def imputed_by_strategy(counts: TrialCounts) -> Counter[str]:
    return _totals(arm.strategies for arm in counts.by_arm or ())


def _tally_words(tally: Counter[str] | dict[str, int]) -> str:
    return ", ".join(f"{STRATEGY_WORDS[name]}: {count:,}" for name, count in tally.items())


def missing_outcomes_sentence(settings: Settings, counts: TrialCounts) -> str:
    """Empty if missing outcomes are omitted."""
    if settings.missing_outcomes in (None, "omit"):
        return ""
    tally, what = imputed_by_strategy(counts), "outcome"
    if not tally:
        return "No outcome was missing, so none was imputed."
    if settings.dropout:
        what = "later follow-up"
    elif settings.at:
        what += f" at {visit_words(settings.at)}"
    how = _tally_words(tally) if len(tally) > 1 else STRATEGY_WORDS[next(iter(tally))]
    return f"The {what} of {tally.total():,} of the {counts.used:,} patients was imputed ({how})."


def intercurrent_events_words(settings: Settings, counts: TrialCounts, labels: Labels) -> str:
    """For the table of the estimand."""
    strategy, arms = settings.missing_outcomes or "omit", counts.by_arm or ()
    common = STRATEGY_WORDS.get(strategy, "missing at random, and left out of the fit")
    if settings.dropout:
        return f"Dropout ({labels.condition(settings.dropout)}): {common}."
    if not any(arm.intercurrent_events is not None for arm in arms):
        return f"None was listed, so every observed outcome is used. Missing outcomes: {common}."
    listed = _totals(arm.intercurrent_events for arm in arms)
    strategies = f" ({_tally_words(listed)})" if listed else ""
    return (
        f"{listed.total():,} patients had a listed event{strategies}. "
        "Outcomes observed after an event are used, except for non-responders. Other missing "
        f"outcomes: {common}."
    )


def variance_sentence(record: Record) -> str:
    """Which of the two variances is shown. Empty if nothing is imputed at random."""
    if not record.settings.imputes_outcomes:
        return ""
    is_anchored = bool(imputed_by_strategy(record.data.index).keys() - {MAR, NON_RESPONDER})
    if record.settings.variance == "jackknife":
        text = "The variance is the jackknife's, which is that of the estimate in repeated trials."
        smaller = " With reference-based imputation it is smaller than Rubin's variance."
        return text + (smaller if is_anchored else "")
    text = "The variance includes the uncertainty of the imputations, as in Rubin's rules."
    if is_anchored:
        text += (
            " With reference-based imputation this is the information-anchored variance, which is "
            "larger than that of the estimate in repeated trials."
        )
    return text


def main_shift_sentence(record: Record) -> str:
    """Empty if the main result has no shift."""
    settings = record.settings
    if not any(main_shift(values) for _, values in settings.shift):
        return ""
    what = record.sections.shifted_words(settings) or "outcomes"
    if settings.missing_outcomes == NON_RESPONDER:
        what = "chance of the event, from zero,"
    main = " and ".join(f"{main_shift(x):g} in arm {arm}" for arm, x in settings.shift)
    return f"For the main result, the imputed {what} had a shift of {main}."


def shift_sentence(record: Record) -> str:
    none = "The main result has no shift." if record.settings.shift else ""
    return main_shift_sentence(record) or none


def _imputation_model(record: Record) -> Iterator[str]:
    settings = record.settings
    if settings.missing_outcomes == NON_RESPONDER:
        return
    if settings.dropout:
        yield (
            f"Censored patients with {record.labels.condition(settings.dropout)} were dropouts. "
            "Their event times were "
            "drawn from the outcome model's posterior, under their own arm's hazard (missing at "
            "random) or the reference arm's, and censored at a time drawn from the other patients' "
            "censoring times."
        )
    elif record.sections.shifted_words(settings):
        yield (
            "Outcomes were drawn from the outcome model's posterior, under the patient's own arm "
            "(missing at random) or the reference arm."
        )
    else:
        how = "drawn from its posterior predictive distribution, under flat priors"
        if settings.variance == "jackknife":
            how = "replaced by their conditional means under its REML fit"
        model = "a normal linear model with the formula's terms"
        if settings.visit:
            model = (
                "multivariate normal over the visits, with each term of the formula crossed with "
                "visit, and one unstructured covariance matrix for all arms"
            )
        yield f"The imputation model was {model}. Missing outcomes were {how}."
        if any(arm.intercurrent_events for arm in record.data.index.by_arm or ()):
            yield (
                "Outcomes after an intercurrent event were left out of the imputation model, "
                "unless the strategy was missing at random."
            )


def method_sentences(record: Record) -> Iterator[str]:
    settings = record.settings
    if sentence := missing_outcomes_sentence(settings, record.data.index):
        yield sentence
    if settings.missing_outcomes == NON_RESPONDER:
        yield f"A missing outcome was counted as {record.sections.non_response_words(settings)}."
    if settings.imputes_outcomes:
        yield from _imputation_model(record)
        yield from filter(None, [shift_sentence(record), variance_sentence(record)])
    for arm, values in (pair for pair in settings.shift if pair[1][1:]):
        yield f"The shift in arm {arm} took the values {in_words(map(comma_separated, values))}."


def effect_notes(record: Record) -> list[str]:
    notes = [
        missing_outcomes_sentence(record.settings, record.data.index),
        shift_sentence(record),
        variance_sentence(record),
    ]
    if record.settings.imputes_outcomes and record.settings.missing_outcomes != NON_RESPONDER:
        notes.append("Unadjusted and naive comparisons use only what was observed.")
    return [" ".join(filter(None, notes))] if any(notes) else []


def attended_visits(record: Record) -> list[VisitSummary]:
    """Without a visit at which the outcome is always blank, as a change is at baseline."""
    attended = {row.visit for row in record.visits if row.observed}
    return [row for row in record.visits if row.visit in attended]


def patient_blocks(record: Record) -> list[Block]:
    """Where each arm's patients went, and their outcomes at each visit."""
    arms, rows = record.data.index.by_arm or (), attended_visits(record)
    headers = {
        "population": "Analysis set",
        "observed": "Observed",
        "imputed": "Imputed",
        "left_out": "Not in the model",
    }
    patients = {"Patients": [x.arm for x in arms]} | {
        title: [f"{getattr(x, name):,}" for x in arms] for name, title in headers.items()
    }
    visits = {
        "Visit": [x.visit for x in rows],
        "Arm": [x.arm for x in rows],
        "Observed": [f"{x.observed:,}" for x in rows],
        "Dropped out": [f"{x.dropped_out:,}" for x in rows],
        "Adjusted mean": [rounded(x.estimate, x.std_error) for x in rows],
        "SE": [rounded(x.std_error, x.std_error) for x in rows],
    }
    return [table for table in map(text_table, (patients, visits)) if table.rows]


def tipping_words(point: ShiftTippingPoint, record: Record) -> str:
    name, effects = point.point, [row.effect for row in record.shifts]
    labels = {(x.contrast, x.scale, x.outcome, x.subgroup) for x in effects}
    outcome = name.outcome if record.has_several_outcomes else None
    which = ", ".join(filter(None, [name.contrast, outcome, name.scale, name.subgroup]))
    others = "".join(f", with {value:g} in {arm}" for arm, value in point.other_shifts.items())
    return f"{number(name.value, 3)} in {point.arm}{others}" + (
        f" ({which})" if len(labels) > 1 else ""
    )


def tipping_sentence(record: Record, null: str) -> str:
    """`null` is in words."""
    interval = "interval" if not record.adjusted else "interval, not adjusted for multiplicity,"
    if not record.shift_tipping_points:
        return (
            f"There is no tipping point among these shifts: no end of an {interval} crosses {null}."
        )
    points = "; ".join(tipping_words(point, record) for point in record.shift_tipping_points)
    return f"Tipping point: the {interval} just reaches {null} at a shift of about {points}."


def shift_columns(record: Record) -> dict[str, list[str]]:
    return {
        f"Shift in {arm}": [f"{row.shifts[arm]:g}" for row in record.shifts]
        for arm in varied_arms(record.shifts)
    }
