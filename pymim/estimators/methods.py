"""The registered estimators, by the names that `method` takes."""

from pymim.errors import Notice
from pymim.estimators.bayes import Bayes
from pymim.estimators.bootstrap import Bootstrap
from pymim.estimators.delta import Delta
from pymim.estimators.doubly_robust import DoublyRobust
from pymim.estimators.estimator import Estimator
from pymim.estimators.maic import Maic
from pymim.estimators.mim import Mim
from pymim.options import SETTINGS, flag_of
from pymim.specification import Specification
from pymim.support.registry import Registry

_BUILT_IN: list[Estimator] = [Mim(), Bootstrap(), Bayes(), Delta(), Maic(), DoublyRobust()]
ESTIMATORS = Registry("method", {estimator.name: estimator for estimator in _BUILT_IN})


def estimator_of(spec: Specification) -> Estimator:
    return ESTIMATORS[spec.method]


def draw_count(spec: Specification) -> int:
    """The draws or resamples behind an estimate; zero if it has no Monte Carlo error."""
    option = estimator_of(spec).draws_under(spec.variance)
    return getattr(spec, option) if option else 0


def unused_options(spec: Specification) -> list[Notice]:
    """A warning for each option that was set, and that the chosen method or engine does not use."""
    chosen, notices = estimator_of(spec), []
    for name in filter(spec.is_set, SETTINGS):
        takers = [other.name for other in ESTIMATORS.values() if name in other.options]
        if takers and name not in chosen.options:
            cause = f"under --method {chosen.name}. It is for {' and '.join(takers)}"
        elif name in ("resamples", "target_mcse") and not chosen.draws_under(spec.variance):
            cause = "without --variance bootstrap"
        elif name == "sampler" and spec.engine == "r":
            cause = "under --engine r, where rstanarm samples"
        else:
            continue
        notices.append(
            Notice("unused-option", f"{flag_of(name)} has no effect {cause}. Remove it.")
        )
    return notices
