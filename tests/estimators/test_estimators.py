"""The estimators, against each other and on sparse data."""

import numpy as np
import pytest
from conftest import codes


def test_methods_agree(fit):
    mim, bayes, bootstrap = (fit(method=name) for name in ("mim", "bayes", "bootstrap"))
    for other in (bayes, bootstrap):
        assert mim.estimate == pytest.approx(other.estimate, abs=4 * np.hypot(mim.mcse, other.mcse))
        assert mim.variance == pytest.approx(
            other.variance, abs=4 * np.hypot(mim.effect.variance_mcse, other.effect.variance_mcse)
        )


def test_failed_resamples_are_counted(fit, index):
    sparse = index.assign(
        site=np.where(index.index.isin(index.groupby("y").head(1).index), "rare", "usual")
    )
    result = fit("y ~ trt + site", sparse, target=None, method="bootstrap")
    assert result.diagnostics["failed_resamples"] == pytest.approx(1000 * np.exp(-2), abs=45)
    assert {"failed-resamples", "separated-resamples"} <= set(codes(result))
