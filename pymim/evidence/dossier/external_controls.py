"""Arms that were not randomized: agreement with R, coverage, and the warnings about the weights."""

from functools import partial

from pymim.evidence.dossier.controls import PROPENSITY_FAULTS
from pymim.evidence.dossier.simulated_designs import (
    ANY,
    Designs,
    against_r,
    coverage,
    warning_rates,
)
from pymim.evidence.dossier.validation import Validation, simulation
from pymim.evidence.studies.external_controls import TOO_FEW, observational_case

_everyone = observational_case
_treated = partial(observational_case, target_arm=1)
_IN_R: Designs = {
    "IPW": _everyone,
    "AIPW in the treated, survival": partial(_treated, endpoint="survival", method="aipw"),
    "IPW in the treated, hazard ratio": partial(_treated, endpoint="survival", scale="log-hr"),
    "Entropy balancing, ordinal": partial(_treated, endpoint="ordinal", method="maic"),
}
_DESIGNS: Designs = {
    "IPW, binary": _everyone,
    "IPW in the treated, binary": _treated,
    "IPW in the treated, continuous": partial(_treated, endpoint="continuous"),
    "IPW in the treated, survival": partial(_treated, endpoint="survival"),
    "IPW, ordinal": partial(_everyone, endpoint="ordinal"),
    "IPW in the treated, competing risks": partial(_treated, endpoint="competing"),
    "AIPW, outcome model wrong": partial(_everyone, method="aipw", terms=TOO_FEW),
    "AIPW, propensity model wrong": partial(_everyone, method="aipw", balance=TOO_FEW),
    "AIPW in the treated, survival, outcome model wrong": partial(
        _treated, endpoint="survival", method="aipw", terms=TOO_FEW
    ),
    "AIPW in the treated, survival, propensity model wrong": partial(
        _treated, endpoint="survival", method="aipw", balance=TOO_FEW
    ),
    "Entropy balancing in the treated, continuous": partial(
        _treated, endpoint="continuous", method="maic"
    ),
    "MIM in the treated, binary": partial(
        _treated, method="mim", balance=None, target_uncertainty=True
    ),
}
_WRONG, _POOR = "IPW, propensity model wrong", "IPW, poor overlap"
_CONTROLS: Designs = {
    _WRONG: partial(_everyone, balance=TOO_FEW),
    "AIPW, both models wrong": partial(_everyone, method="aipw", balance=TOO_FEW, terms=TOO_FEW),
}
_WARNINGS = {
    ("IPW, binary", ANY): (0.10, False),
    ("IPW in the treated, survival", ANY): (0.10, False),
    (_WRONG, "arms-unbalanced"): (0.90, True),
    (_POOR, "extreme-weights"): (0.90, True),
}
_ALL: Designs = {**_DESIGNS, **_CONTROLS, _POOR: partial(_everyone, selection=5)}

VALIDATIONS = [
    Validation(
        "r.propensity",
        partial(against_r, _IN_R, PROPENSITY_FAULTS),
        "Propensity-score weighting against R's glm, with controls",
        needs_r=True,
    ),
    simulation(
        "study.propensity",
        partial(coverage, _DESIGNS, _CONTROLS, 50),
        "Bias, standard error and coverage where the arms were not randomized",
    ),
    simulation(
        "study.propensity-warnings",
        partial(warning_rates, _ALL, _WARNINGS, 60),
        "Wrong propensity models and poor overlap are warned of",
    ),
]
