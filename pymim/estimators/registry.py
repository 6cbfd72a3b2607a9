"""The registered estimators, by the names that `method` takes."""

from pymim.estimators.base import Estimator
from pymim.estimators.bayesian import Bayes, Mim
from pymim.estimators.bootstrap import Bootstrap
from pymim.estimators.completed_trials import Jackknife, RubinsRules
from pymim.estimators.delta import Delta
from pymim.estimators.inverse_probability import Aipw, Ipw
from pymim.estimators.network import NetworkBayes, NetworkMim
from pymim.estimators.weighted import DoublyRobust, Maic
from pymim.options import Settings
from pymim.specification import Specification, check_choice

ESTIMATORS = {
    x.name: x for x in (Mim(), Bootstrap(), Bayes(), Delta(), Maic(), DoublyRobust(), Ipw(), Aipw())
}
_IN_NETWORKS = {x.name: x for x in (NetworkMim(), NetworkBayes())}


def estimator_of(spec: Settings) -> Estimator:
    check_choice("method", spec.method, ESTIMATORS)
    if spec.method == Delta.name and spec.imputes_outcomes:
        return Jackknife() if spec.variance == "jackknife" else RubinsRules()
    if spec.is_network and spec.method in _IN_NETWORKS:
        return _IN_NETWORKS[spec.method]
    return ESTIMATORS[spec.method]


def trusts_variance(spec: Specification) -> bool:
    """Whether the intervals rest on the family's variance."""
    return estimator_of(spec).trusts_variance and spec.variance == "model"


def draw_count(spec: Specification) -> int:
    """The draws or resamples behind an estimate; zero if it has no Monte Carlo error."""
    option = estimator_of(spec).draw_count_option(spec.variance)
    return getattr(spec, option) if option else 0
