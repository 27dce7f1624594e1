import pytest

import tvpfit
from tvpfit.model.catalogue import catalogue


@pytest.fixture(scope="package")
def fit():
    """A fit with something in every figure."""
    changes = {
        "varying": {"force": {"period": {"low": 15, "high": 20}}},
        "constants": {"m": 10, "k": {"mean": 5, "sd": 0.1}, "b": {"mean": 3, "sd": 0.1}},
        "grid": {"start": 0, "stop": 70, "step": 0.25},
        "predictions": [{"grid": {"start": 0, "stop": 9, "step": 1}, "initial": {"p": p, "v": 0}} for p in (1, 2, 3)],
        "seed": 1,
    }
    return tvpfit.fit(catalogue()["mass_spring"].request | changes)
