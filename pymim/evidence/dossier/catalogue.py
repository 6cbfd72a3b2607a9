"""All validation checks, and running one."""

import time
import warnings
from dataclasses import asdict, dataclass
from typing import Any

from pymim.bridge.installation import find_installation
from pymim.errors import MissingComponentError, PymimWarning
from pymim.evidence.dossier import (
    agreement,
    arithmetic,
    by_hand,
    categories_and_causes,
    confirmatory_trials,
    controls,
    default_priors,
    estimator_studies,
    external_controls,
    indirect_comparisons,
    installation,
    long_run,
    networks,
    pitfall_studies,
    published_tables,
    samplers,
    sensitivity_analyses,
    source_files,
    survival,
    whole_analyses,
)
from pymim.evidence.dossier.validation import Context, Evidence, Validation

VALIDATIONS = {
    validation.id: validation
    for module in (
        installation,
        arithmetic,
        by_hand,
        whole_analyses,
        agreement,
        source_files,
        samplers,
        controls,
        long_run,
        estimator_studies,
        survival,
        published_tables,
        indirect_comparisons,
        sensitivity_analyses,
        default_priors,
        pitfall_studies,
        confirmatory_trials,
        categories_and_causes,
        external_controls,
        networks,
    )
    for validation in module.VALIDATIONS
}


@dataclass(frozen=True, eq=False)
class Outcome:
    id: str
    title: str
    status: str  # "pass", "fail" or "not-run"
    evidence: Evidence
    note: str = ""
    seconds: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        comparisons = [
            {"reference" if key == "r" else key: value for key, value in asdict(c).items()}
            for c in self.evidence.comparisons
        ]
        fields = {
            name: getattr(self, name) for name in ("id", "title", "status", "note", "seconds")
        }
        return fields | {
            "r_source": self.evidence.r_source,
            "comparisons": comparisons,
            "data": self.evidence.data,
        }


def not_run(validation: Validation, reason: str) -> Outcome:
    return Outcome(validation.id, validation.title, "not-run", Evidence([]), reason)


def run_validation(validation: Validation, context: Context) -> Outcome:
    if validation.needs_r and (problem := find_installation().problem):
        return not_run(validation, problem)
    start = time.monotonic()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PymimWarning)
            evidence = validation.run(context)
    except MissingComponentError as error:
        return not_run(validation, str(error))
    except Exception as error:  # a fault in one function must not hide the other checks
        cause = f"It stopped with {type(error).__name__}: {error}"
        return Outcome(validation.id, validation.title, "fail", Evidence([]), cause)
    failed = [check.name for check in evidence.comparisons if not check.passed]
    status = "pass" if evidence.comparisons and not failed else "fail"
    note = f"Failed: {'; '.join(failed)}." if failed else ""
    return Outcome(
        validation.id, validation.title, status, evidence, note, round(time.monotonic() - start, 1)
    )
