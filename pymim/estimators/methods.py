"""The registered estimators, by the names that `method` takes."""

from pymim.estimators.bayes import Bayes
from pymim.estimators.bootstrap import Bootstrap
from pymim.estimators.delta import Delta
from pymim.estimators.doubly_robust import DoublyRobust
from pymim.estimators.estimator import Estimator
from pymim.estimators.maic import Maic
from pymim.estimators.mim import Mim
from pymim.specification import Specification
from pymim.support.registry import Registry

_BUILT_IN: list[Estimator] = [Mim(), Bootstrap(), Bayes(), Delta(), Maic(), DoublyRobust()]
ESTIMATORS = Registry("method", {estimator.name: estimator for estimator in _BUILT_IN})


def estimator_of(spec: Specification) -> Estimator:
    return ESTIMATORS[spec.method]


def trusts_variance(spec: Specification) -> bool:
    """Whether the intervals rest on the family's variance."""
    return estimator_of(spec).trusts_variance and spec.variance == "model"


def draw_count(spec: Specification) -> int:
    """The draws or resamples behind an estimate; zero if it has no Monte Carlo error."""
    option = estimator_of(spec).draws_under(spec.variance)
    return getattr(spec, option) if option else 0
