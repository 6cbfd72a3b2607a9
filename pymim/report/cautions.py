"""A result's warnings in a reviewer's words. Their full text is among the diagnostics."""

from collections.abc import Sequence

from pymim.errors import Notice
from pymim.report.blocks import Block, Heading, Paragraph
from pymim.report.record import Record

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
    "The common arm fared differently in the two trials, even after adjustment.": "anchor-mismatch",
    "Part of the target population lies beyond the trial's patients, so the result rests on "
    "extrapolation.": "extrapolation",
    "After weighting, few patients carry the result.": "low-ess",
    "The result reaches beyond the trial's follow-up.": "beyond-follow-up",
    "Few patients are still at risk at the horizon.": "few-at-risk",
    "Censoring depends on patients' characteristics, which this method does not allow for.":
        "censoring-informative",
    "The published hazard is assumed to be constant over time.": "published-constant-hazard",
    "The two trials' effects may be for different lengths of follow-up.": "published-horizon",
    "The null value was taken as the logarithm of a ratio, which should be confirmed.":
        "null-scale",
    "The outcome model may not fit the data, and its form may affect the result.":
        "mean-misfit baseline-misfit",
    "The hazards do not appear to be proportional.": "hazards-not-proportional",
    "The data vary otherwise than the model assumes, so the intervals may have the wrong width.":
        "variance-misfit published-overdispersion",
    "Some rows may not be independent patients, so the intervals may be too narrow.":
        "repeated-patients repeated-rows grouped-rows",
    "There are few events, patients or clusters for a model of this size.":
        "few-events few-units few-clusters separation separated-resamples",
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
        "negative-variance-draws poor-sampler small-syntheses",
    "The control arm, the event or the type of outcome was inferred, and should be confirmed.":
        "reference-assumed event-assumed family-assumed numeric-arms censoring-flag nearly-binary "
        "total-as-failures",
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
