"""The seed does not decide significance without a warning."""

from typing import Any

from pymim.api.result import Result
from pymim.api.whole_analysis import analyse_quietly
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds
from pymim.stages.borderline import SEED_SENSITIVE
from pymim.studies.cases import glm_case
from pymim.support.progress import hidden_progress
from pymim.support.randomness import Stream, generator

_SEEDS = range(1, 31)
_LONG_RUN = 50_000
_DISTANCE = 0.05  # standard errors: under one Monte Carlo error of a bound from 1000 draws


def _is_warned(result: Result) -> bool:
    return SEED_SENSITIVE in [warning.code for warning in result.warnings]


def _checks(method: str, count: str) -> Evidence:
    """The null is put just inside the interval of a long run, so the effect is not significant."""
    case = glm_case(generator(SEED, Stream.DATA), size=1000, modifier=0, target_size=50)

    def analyse(**options: Any) -> Result:
        settings = case.options | options
        return analyse_quietly("y ~ trt + x", case.index, "trt", method=method, **settings)

    long = analyse(seed=0, **{count: _LONG_RUN})
    null = long.conf_low + _DISTANCE * long.std_error
    fixed = [analyse(seed=seed, null=null, **{count: 1000}) for seed in _SEEDS]
    wrong = [result for result in fixed if result.conf_low > null]
    # Where the seed misled, and the number of draws is left to pymim.
    free = [analyse(seed=x.settings["seed"], null=null) for x in wrong[:3]]
    clear = analyse(seed=SEED, null=long.conf_low - long.std_error)
    return Evidence(
        [
            holds(f"{method}: 1000 draws mislead at some seed", bool(wrong), True),
            holds(f"{method}: each such seed is warned of", all(map(_is_warned, wrong)), True),
            holds(f"{method}: more draws put it right", all(x.conf_low < null for x in free), True),
            holds(
                f"{method}: a clear result's draws, and its warning",
                (clear.settings[count], _is_warned(clear)),
                (1000, False),
            ),
        ]
    )


def _seeds(context: Context) -> Evidence:
    with hidden_progress():
        parts = [_checks("mim", "syntheses"), _checks("bootstrap", "resamples")]
    return Evidence([check for part in parts for check in part.comparisons])


VALIDATIONS = [Validation("analysis.seeds", "The seed does not decide significance", _seeds)]
