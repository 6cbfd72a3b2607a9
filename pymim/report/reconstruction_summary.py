"""What a reconstruction gives, to set beside the paper: as plain values, and as blocks."""

from typing import Any

import numpy as np

from pymim.errors import EstimationError
from pymim.estimands.effects import critical_value
from pymim.models.cox import cox_words, log_hazard_ratio, two_arm_cox
from pymim.models.kaplan_meier import RiskSets
from pymim.published.curves.digitized import Reconstruction
from pymim.report.blocks import Block, Heading, Paragraph, number, text_table
from pymim.support.arrays import Array
from pymim.support.display import Document


def hazard_ratio(y: Array, reference: Array, ties: str) -> dict[str, Any]:
    """Cox's, with a 95% interval. The figures are None where there is no finite fit."""
    names = ("estimate", "conf_low", "conf_high")
    try:
        estimate, error = log_hazard_ratio(two_arm_cox(y, reference, ties))
    except EstimationError:
        return dict.fromkeys(names)
    ratios = np.exp(estimate + critical_value(0.95, None) * error * np.array([0, -1, 1]))
    return dict(zip(names, ratios.tolist(), strict=True))


def reconstruction_document(reconstruction: Reconstruction, ties: str = "breslow") -> Document:
    arms, (first, *others) = reconstruction.arms, reconstruction.arms
    by_arm = [
        {
            "arm": label,
            "patients": len(arms[label]),
            "events": int(arms[label][:, 1].sum()),
            "published_events": fit.published_events,
            "median": RiskSets(arms[label]).median(),
            "points": len(fit.points),
            "largest_gap": float(np.abs(fit.distances).max()),
            "at_risk_times": fit.times.tolist(),
            "published_at_risk": fit.published_at_risk.tolist(),
            "reconstructed_at_risk": fit.reconstructed_at_risk.tolist(),
        }
        for label, fit in reconstruction.fits.items()
    ]
    ratios = [
        {"contrast": f"{label} vs {first}"} | hazard_ratio(arms[label], arms[first], ties)
        for label in others
    ]
    return {"arms": by_arm, "hazard_ratios": ratios, "ties": ties}


def reconstruction_blocks(document: Document) -> list[Block]:
    arms = document["arms"]

    def met(arm: Document) -> str:
        same = np.equal(arm["published_at_risk"], arm["reconstructed_at_risk"])
        return f"{same.sum()} of {len(same)}"

    def ratio(row: Document) -> str:
        if row["estimate"] is None:
            return "none, as when an arm has no events"
        return "{estimate:.3f} (95% CI {conf_low:.3f} to {conf_high:.3f})".format(**row)

    columns = {
        "Arm": [arm["arm"] for arm in arms],
        "Patients": [str(arm["patients"]) for arm in arms],
        "Events": [str(arm["events"]) for arm in arms],
        "Published": [number(arm["published_events"]) for arm in arms],
        "Median": [number(arm["median"], 3) or "not reached" for arm in arms],
        "Largest distance": [f"{arm['largest_gap']:.1%}" for arm in arms],
        "At risk met": list(map(met, arms)),
    }
    words = (
        "The distance is that of a digitized point from the reconstructed curve. The numbers at "
        "risk are met by construction, so judge the result by the plot, and by the paper's events, "
        "medians and hazard ratio."
    )
    return [
        Heading("Reconstructed patients"),
        text_table(columns),
        *(
            Paragraph(
                f"Hazard ratio, {row['contrast']}: {ratio(row)}; {cox_words(document['ties'])}"
            )
            for row in document["hazard_ratios"]
        ),
        Paragraph(words),
    ]
