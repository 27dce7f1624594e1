"""A cubic B-spline on even knots over the record. Outside the record it keeps its end values."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solve_banded
from scipy.special import ndtr

from tvpfit import odds
from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis, Component, signed_sum
from tvpfit.compiled import LANES, Pointer, address_of


def _curve(time: float, lanes: int, settings: Pointer, parameters: Pointer, out: Pointer) -> None:
    pieces = settings[0]
    width = settings[1]
    place = min(max(time / width, 0.0), pieces)
    piece = int(min(place, pieces - 1))
    u = place - piece
    v = 1 - u
    first = v**3 / 6
    second = 2 / 3 - u * u * (1 - u / 2)
    third = 2 / 3 - v * v * (1 - v / 2)
    fourth = u**3 / 6
    for lane in range(lanes):
        at = piece * LANES + lane
        out[lane] = (
            first * parameters[at]
            + second * parameters[at + LANES]
            + third * parameters[at + 2 * LANES]
            + fourth * parameters[at + 3 * LANES]
        )


@dataclass(frozen=True)
class Spline(Basis):
    name = "spline"
    terms: int
    span: float

    @property
    def size(self) -> int:
        return self.terms + 3

    @property
    def width(self) -> float:
        return self.span / self.terms

    def callback(self) -> tuple[int, list[float]]:
        return address_of(_curve), [self.terms, self.width]

    def design(self, times: Floats, shape: Floats) -> Floats:
        places = np.clip(times / self.width, 0, self.terms)
        return np.asarray(BSpline.design_matrix(places, np.arange(-3.0, self.terms + 4), 3).toarray())

    def formula(self, parameters: Floats, time: str) -> str:
        """In truncated powers, whose weights are the differences of the coefficients."""
        place = f"min(max({time}/{self.width!r}, 0), {self.terms})"
        a, b, c, d = parameters[:4]
        cubic = [((c - a) / 2, place), ((a - 2 * b + c) / 2, f"{place}**2"), ((d - a + 3 * (b - c)) / 6, f"{place}**3")]
        kinks = np.diff(parameters, 4) / 6
        kinks[np.abs(kinks) < 1e-14 * np.abs(parameters).max()] = 0
        knots = [(kink, f"max({place} - {knot}, 0)**3") for knot, kink in enumerate(kinks, 1)]
        return signed_sum((a + 4 * b + c) / 6, cubic + knots)

    def resolution(self, shape: Floats) -> float:
        return self.width

    def level(self) -> Floats:
        return np.ones(self.size)

    def _polynomials(self) -> Floats:
        """Coefficients that lie on a polynomial give a spline that is one, of the same degree: 1, 2 and 3."""
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, self.size), 3)[:, 1:].astype(np.float64)

    def _differences(self, order: int) -> Floats:
        """Independent differences of this order, as in a penalised spline, with the trends that they leave free."""
        factor = np.linalg.pinv(np.diff(np.eye(self.size), order, axis=0))
        mean_square = (factor**2).sum() / self.size
        return np.hstack([factor / np.sqrt(mean_square), 2 * self._polynomials()[:, : order - 1]])

    def plain_factor(self) -> Floats:
        return 0.7 * self._differences(1)

    def coefficient_times(self) -> Floats:
        """Where each B-spline peaks. Its coefficient is close to the curve's value there."""
        return np.asarray(self.width * np.arange(-1.0, self.size - 1))

    def through(self, values: Floats) -> Floats:
        """The coefficients of the splines that have these values at `coefficient_times`, a column for each.

        At a knot a cubic spline is (c₋ + 4c + c₊)/6. The two coefficients outside the record are the values themselves.
        """
        diagonals = np.tile([[1 / 6], [4 / 6], [1 / 6]], self.size)
        diagonals[1, [0, -1]] = 1
        diagonals[0, 1] = 0
        diagonals[2, -2] = 0
        return np.asarray(solve_banded((1, 1), diagonals, values, check_finite=False))

    def components(self) -> list[Component]:
        components = []
        for degree in (1, 2, 3):
            factor = self._polynomials()[:, :degree] / np.arange(1, degree + 1)
            components.append(Component(factor, odds.POLYNOMIAL_COST, local=True))
        for order in (1, 2, 3):
            components.append(Component(self._differences(order), odds.SMOOTH_SPECTRUM_COST))
        return components + self._decays() + self._events()

    def _decays(self) -> list[Component]:
        """Exponential approaches to a level, as after a dose or a switch at the start; each of a few nearby rates."""
        places = np.arange(-1, self.size - 1)[:, None]
        components = []
        for length in self.terms / 2.0 ** np.arange(2, np.log2(self.terms)):
            factor = np.exp(-places / (length * np.array([0.5, 1, 2, 4]))) * [0.3, 1, 1, 0.3]
            components.append(Component(factor - factor.mean(axis=0), odds.DECAY_COST, local=True))
        return components

    def _events(self) -> list[Component]:
        """A smooth change within one stretch, as in a pulse or a transition; at every place and of every length.

        Each is a sum of seven smooth steps, of which those in the middle are the largest.
        """
        places = np.arange(self.size)[:, None]
        offsets = np.linspace(-1, 1, 7)
        factors = []
        for length in 2.0 ** np.arange(2, np.log2(self.size) - 0.5):
            for middle in np.arange(1, self.size, length / 2):
                steps = ndtr((places - middle - offsets * length * 0.6) / (length / 7))
                factors.append(steps * np.exp(-(offsets**2)))
        cost = odds.LOCAL_EVENT_COST + math.log(max(len(factors), 1))
        return [Component(factor - factor.mean(axis=0), cost, local=True) for factor in factors]
