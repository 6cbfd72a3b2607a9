"""The summary of one analysis, and the sections that it shares with the full report."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pymim.estimators.missing_outcomes import ShiftedEffect
from pymim.estimators.weights import TermBalance, WeightSummary
from pymim.models.sampling.posterior import PriorSummary
from pymim.options import Settings
from pymim.populations.target import SimulatedCounts, TargetCounts
from pymim.populations.trial import TrialCounts
from pymim.report.blocks import (
    Block,
    Heading,
    Paragraph,
    TextTable,
    as_text,
    field_table,
    number,
    text_table,
)
from pymim.report.cautions import warning_blocks
from pymim.report.decisions import decision_blocks
from pymim.report.effects import (
    Row,
    effect_blocks,
    estimate_columns,
    null_words,
    p_text,
    tested_words,
    which_effects,
)
from pymim.report.missing_outcomes import patient_blocks, shift_columns, tipping_sentence
from pymim.report.network import league_blocks, study_blocks
from pymim.report.record import ModelEffect, Record, SweptEffect
from pymim.report.subgroups import subgroup_blocks
from pymim.specification import PRIOR_OPTIONS

_POOLING = {
    "rules": "combining rule for synthetic data, t interval",
    "normal": "combining rule for synthetic data, normal interval",
    "satterthwaite": "combining rule for synthetic data, Satterthwaite's t interval",
    "simulation": "posterior simulation",
}


def fit_summary(record: Record) -> str:
    name, engine = record.estimator.title, "R" if record.settings.engine == "r" else "Python"
    blocks = [
        Heading(f"{name[0].upper()}{name[1:]} ({engine} engine)"),
        Paragraph(record.estimand),
        *effect_blocks(record),
        *league_blocks(record, as_square=False),
        *study_blocks(record),
        *record.sections.further_blocks(record),
        *decision_blocks(record),
        *subgroup_blocks(record),
        *patient_blocks(record),
        *sensitivity_blocks(record),
        TextTable([], fact_rows(record)),
        check_table(record),
        *target_blocks(record),
        *warning_blocks(record.warnings),
    ]
    return as_text(blocks)


def _rows_text(counts: TrialCounts | TargetCounts) -> str:
    if isinstance(counts, SimulatedCounts):
        size, share = counts.published_size, counts.used / counts.read
        whom = f"{size:,.0f} published patients" if size else "a published population"
        return f"{whom}, simulated from their summary" + (
            f"; {share:.0%} of them used" if share < 1 else ""
        )
    unit = getattr(counts, "unit", None)
    used = f"{counts.used:,} of {counts.read:,} {unit or 'rows'} used"
    left_out = {f"outside the {'population' if unit else 'subset'}": counts.outside_subset}
    if isinstance(counts, TrialCounts):
        used += f" ({', '.join(f'{arm}: {size}' for arm, size in counts.arms.items())})"
        left_out["without an outcome"] = counts.missing_outcome
    else:
        left_out["of weight zero"] = counts.zero_weight
    left_out["dropped for missing covariates or treatment"] = counts.dropped
    parts = [used, *(f"{count:,} {text}" for text, count in left_out.items() if count)]
    if isinstance(counts, TrialCounts) and (patients := counts.patients):
        parts.append(
            f"{patients.not_analysed:,} of {patients.in_file:,} patients have no analysed row"
        )
    if counts.imputed:
        parts.append(f"{sum(counts.imputed.values()):,} values imputed")
    if isinstance(counts, TargetCounts) and counts.effective_size:
        parts.append(f"effective size {counts.effective_size:,.0f}")
    return "; ".join(parts)


def _priors_text(settings: Settings) -> str:
    if settings.prior:
        return "as given"
    scaling = "rstanarm's scaling"
    if settings.prior_scaling == "qr":
        scaling = "QR scaling (in rstanarm, QR = TRUE)"
    some_given = any(getattr(settings, name) for name in PRIOR_OPTIONS)
    return f"{'as given, and otherwise ' if some_given else ''}the defaults, with {scaling}"


def fact_rows(record: Record) -> list[tuple[str, str]]:
    settings, diagnostics = record.settings, record.diagnostics
    separate = "; fitted to each arm" if settings.arm_models == "separate" else ""
    rows = [
        ("Model", f"{settings.formula}  ({record.sections.model_fact(settings)}{separate})"),
        ("Trial", _rows_text(record.data.index)),
        ("Target", _rows_text(record.data.target)),
    ]
    estimator = record.estimator
    draws = estimator.draw_count_option(settings.variance)
    if not estimator.has_outcome_model:
        rows = rows[1:]
    if weights := record.weights:
        by_arm = ", ".join(f"{arm.arm}: {arm.ess:.1f}" for arm in weights.arms)
        text = f"effective sample size {weights.ess:.1f} of {weights.n:,}"
        if len(weights.arms) > 1:
            how = "separately" if settings.balance_arms or estimator.uses_propensity else "together"
            text += f" ({by_arm}), with the arms weighted {how}"
        rows.append(("Weights", f"{text}; the largest is {weights.largest:.1f} times the mean"))
    if overlap := record.overlap:
        largest = max(abs(row.standardized_difference) for row in overlap.covariates)
        text = (
            f"{overlap.share_outside:.1%} of the target is outside the trial's range; largest "
            f"standardized difference {largest:.2f}"
        )
        if overlap.ess is None and not weights:
            text += "; the trial cannot be weighted to match the target"
        elif overlap.ess and overlap.ess > 0 and not weights:
            text += (
                "; weighting the trial to the target would leave an effective sample size of "
                f"{overlap.ess:.1f}"
            )
        rows.append(("Overlap", text))
    if settings.prior_scaling:
        rows.append(("Priors", _priors_text(settings)))
    if settings.imputes_outcomes and draws:
        rows.append(("Imputations", f"{settings.syntheses:,}"))
    if "rhat" in diagnostics:
        text = (
            "{}: R-hat {rhat:.3f}, bulk ESS {ess_bulk:.0f} and tail ESS {ess_tail:.0f} of {draws} "
            "draws"
        )
        sampler = diagnostics["sampler"]
        if "handed_over_from" in diagnostics:
            sampler += ", after laplace-mh proved poor"
        rows.append(("Sampler", text.format(sampler, **diagnostics)))
    for smooth in diagnostics.get("smooths", ()):
        figures = f"{smooth['effective_df']:.1f} effective df, tau {number(smooth['tau'])}"
        rows.append(("Smooth", f"{smooth['name']}: {figures}"))
    if settings.synthesis:
        size = f" ({settings.synthesis_size:,} rows in each arm)" if settings.synthesis_size else ""
        design = f"{settings.synthesis}{size}, M = {settings.syntheses}"
        rows.append(("Synthesis", f"{design}. {diagnostics['synthesis_reason']}"))
        pooling = _POOLING[settings.pooling]
        if "simulation_draws" in diagnostics:
            pooling += "; {negative_variance_draws} of {simulation_draws} variance draws negative"
        rows.append(("Pooling", pooling.format_map(diagnostics)))
    if "resamples" in diagnostics:
        counts = "{resamples} resamples, {failed_resamples} failed".format_map(diagnostics)
        rows.append(("Bootstrap", counts))
    if draws and "raised_from" in diagnostics:
        raised = f"raised from {diagnostics['raised_from']:,} to {getattr(settings, draws):,}"
        rows.append(
            ("Draws", f"{raised}, since a result was close to the threshold of significance")
        )
    if settings.variance != "model" or not draws:
        rows.append(("Variance", _variance_text(record)))
    if draws:
        return [*rows, ("Seed", str(settings.seed))]
    return [*rows, ("Monte Carlo error", "none: no random numbers are used, so no seed matters")]


def variance_words(variance: str | None) -> str:
    names = {"model": "the model's", "ye": "Ye's", "fitted-weights": "robust, for fitted weights"}
    return names.get(str(variance), str(variance))


def _variance_text(record: Record) -> str:
    settings, counts = record.settings, record.data.index
    words = variance_words(settings.variance)
    if settings.imputes_outcomes and settings.variance != "jackknife":
        words += " in each completed trial, pooled by Rubin's rules"
    if settings.cluster:
        return f"{words}, with {counts.clusters} clusters of {settings.cluster}"
    if settings.strata and settings.variance == "ye":
        return f"{words}, with {counts.strata} strata of {', '.join(settings.strata)}"
    return words


def check_table(record: Record) -> TextTable:
    rows = [
        (f"Check: {x.name}", f"{x.status.replace('-', ' ')}; {x.finding}") for x in record.checks
    ]
    return TextTable([], rows)


def parameter_blocks(record: Record) -> list[Block]:
    def prior_text(prior: PriorSummary) -> str:
        values = {"df": prior.df, "location": prior.location, "scale": prior.scale}
        parts = [f"{name} {number(value)}" for name, value in values.items() if value is not None]
        return f"{prior.distribution}({', '.join(parts)})"

    rows, priors = record.parameters, {prior.name: prior_text(prior) for prior in record.priors}
    headers = {
        "mean": "Mean",
        "sd": "SD",
        "rhat": "R-hat",
        "ess_bulk": "Bulk ESS",
        "ess_tail": "Tail ESS",
    }
    columns = {"Parameter": [x.name for x in rows], "Prior": [priors.get(x.name, "") for x in rows]}
    columns |= {title: [number(getattr(x, name)) for x in rows] for name, title in headers.items()}
    blocks: list[Block] = [text_table(columns)] if rows else []
    if any(prior.distribution == "normal-qr" for prior in record.priors):
        blocks.append(
            Paragraph(
                "A normal-qr prior is on a coefficient of the centred, orthonormalized design, "
                "whose columns have an SD of 1. Means and SDs are in the covariates' own units."
            )
        )
    return blocks


def _balance_table(weights: WeightSummary) -> TextTable:
    rows: Sequence[TermBalance] = weights.balance
    if weights.balance_by_arm and len(weights.arms) > 1:
        rows = [
            row
            for pooled in weights.balance
            for row in (*weights.balance_by_arm, replace(pooled, arm="All arms"))
            if row.name == pooled.name
        ]
    headers = {"name": "Term", "arm": "Arm", "trial": "Trial", "weighted": "Trial, weighted"}
    return field_table(rows, headers | {"target": "Target"})


def target_blocks(record: Record) -> list[Block]:
    """The weights' balance, and how a published table was read and matched."""
    tables = [_balance_table(record.weights)] if record.weights else []
    if record.weights and record.weights.differences:
        headers = {"before": "Standardized difference", "after": "After weighting"}
        arm = {"arm": "Arm"} if len(record.weights.arms) > 2 else {}
        tables.append(field_table(record.weights.differences, {"name": "Term"} | arm | headers))
    cells = {"row": "Published row", "arm": "Arm", "cell": "Cell", "read_as": "Read as"}
    tables.append(field_table(record.as_read, cells | {"column": "Trial's column"}))
    statistics = {"covariate": "Covariate", "statistic": "Statistic", "published": "Published"}
    tables.append(field_table(record.summary_fit, statistics | {"built": "Simulated"}))
    rows, has_several = record.assumptions, len(record.effects) > 1
    columns = {
        "If the population had": [row.assumption for row in rows],
        "Effect": [
            ", ".join(filter(None, (x.contrast, x.outcome, x.subgroup, x.scale)))
            for x in rows
            if has_several
        ],
        "The estimate moves by": [number(row.shift, 2) for row in rows],
        "In SEs": [f"{row.shift_in_std_errors:.2f}" for row in rows],
    }
    return [table for table in (*tables, text_table(columns)) if table.rows]


def overlap_blocks(record: Record) -> list[Block]:
    if not record.overlap:
        return target_blocks(record)
    headers = {
        "covariate": "Covariate",
        "trial_mean": "Trial mean",
        "target_mean": "Target mean",
        "standardized_difference": "Difference in trial SDs",
        "share_outside": "Share outside the trial's range",
    }
    return [
        Heading("Overlap"),
        field_table(record.overlap.covariates, headers),
        *target_blocks(record),
    ]


def _figures(
    rows: Sequence[ModelEffect | SweptEffect | ShiftedEffect], record: Record
) -> dict[str, list[str]]:
    effects = [row.effect for row in rows]
    return which_effects(effects) | estimate_columns(
        list(map(Row.of, effects)), record.settings, plain=True
    )


def _models(record: Record) -> Iterator[Block]:
    if rows := record.models:
        has_families = len({row.family for row in rows}) > 1
        names = [f"{x.model}. {x.family + ': ' if has_families else ''}{x.formula}" for x in rows]
        weights = [f"{row.weight:.3f}" for row in rows]
        yield text_table({"Model": names, "Weight": weights} | _figures(rows, record))


def _sweep(record: Record) -> Iterator[Block]:
    rows = sorted(record.sensitivity, key=lambda row: row.value)
    if not rows:
        return
    name, null = rows[0].measure, tested_words(record)
    yield text_table(
        {f"Assumed {name}": [number(row.value) for row in rows]} | _figures(rows, record)
    )
    values, estimates = {row.value for row in rows}, {row.effect.estimate for row in rows}
    if len(values) > 1 and len(estimates) <= len(rows) / len(values):
        yield Paragraph(
            f"The analysis does not use the {name}, so these rows say nothing of its influence."
        )
        return
    points = [
        f"for {row.contrast} at about {number(row.value, 3)}" for row in record.tipping_points
    ]
    yield Paragraph(
        f"Tipping point: the interval just reaches {null} {', and '.join(points)}."
        if points
        else f"There is no tipping point among these means: no limit of an interval crosses {null}."
    )


def _shifts(record: Record) -> Iterator[Block]:
    if record.shifts:
        yield text_table(shift_columns(record) | _figures(record.shifts, record))
        yield Paragraph(tipping_sentence(record, tested_words(record)))


def _robustness(record: Record) -> Iterator[Block]:
    if rows := record.robustness:
        headers = {
            "bias_to_null": "Bias that explains it",
            "bias_to_overturn": "Bias that overturns it",
            "e_value": "E-value",
            "e_value_interval": "Of the interval",
        }
        null = "no effect" if record.settings.null is None else null_words(record, in_brief=True)
        test = {f"p against {null}": [p_text(row.p_value) for row in rows]}
        figures = {
            title: [number(getattr(row, name), 3) for row in rows]
            for name, title in headers.items()
        }
        yield text_table(which_effects(rows) | test | figures)


def sensitivity_blocks(record: Record) -> list[Block]:
    return [*_models(record), *_sweep(record), *_shifts(record), *_robustness(record)]
