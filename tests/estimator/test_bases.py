import ctypes

import numpy as np
import pytest

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.compiled import LANES
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate

BASES = [
    (Fourier(3, period=7.0), []),
    (Fourier(2, increment=0.3, anchored=True), []),
    (Fourier(3), [6.1]),
    (Fourier(2, anchored=True), [6.1]),
    (Spline(7, 10.0), []),
    (Steps(2), [2.13, 7.4]),
]
TIMES = np.linspace(-1, 12, 40)


@pytest.fixture(params=BASES, ids=lambda case: repr(case[0]))
def case(request):
    basis, shape = request.param
    return basis, np.r_[np.random.default_rng(0).normal(size=basis.size), shape]


def curve(basis, parameters, times):
    return basis.values(times, parameters[:, None])[:, 0]


def test_compiled_code_formula_and_design_give_one_curve(case):
    basis, parameters = case
    address, settings = basis.callback()
    arrays = np.array(settings, dtype=float), np.repeat(parameters[:, None], LANES, axis=1), np.empty(LANES)
    function = ctypes.CFUNCTYPE(None, ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 3)(address)
    expected = evaluate(parse(basis.formula(parameters, "t")), {"t": TIMES})
    for time, value in zip(TIMES, expected, strict=True):
        function(time, 2, *(array.ctypes.data for array in arrays))
        assert arrays[2][1] == pytest.approx(value, abs=1e-10)
    np.testing.assert_allclose(curve(basis, parameters, TIMES), expected, atol=1e-10)
    np.testing.assert_allclose(
        basis.design(TIMES, parameters[basis.size :]) @ parameters[: basis.size], expected, atol=1e-10
    )


def test_moments_are_the_legendre_coefficients_of_the_derivatives(case):
    basis, parameters = case
    u = np.linspace(-1, 1, 100_001)
    times, moments = 2.1 + 0.1 * u, basis.moments(np.array([2.0]), np.array([2.2]), parameters)[0]
    for index, nudge in enumerate(1e-3 * np.eye(len(parameters))):
        change = (curve(basis, parameters + nudge, times) - curve(basis, parameters - nudge, times)) / 2e-3
        expected = [*np.polynomial.legendre.legfit(u, change, 2), change[-1]]
        np.testing.assert_allclose(moments[:, index], expected, rtol=0.01, atol=1e-3)


def test_the_level_is_the_constant_curve(case):
    basis, parameters = case
    np.testing.assert_allclose(basis.design(TIMES, parameters[basis.size :]) @ basis.level(), 1)


def test_fourier_coefficients_are_in_the_order_of_the_paper():
    expected = [1, np.sin(0.2), np.cos(0.2), np.sin(0.4), np.cos(0.4)]
    np.testing.assert_allclose(Fourier(2, increment=0.1).design(np.array([2.0]), np.empty(0))[0], expected)
