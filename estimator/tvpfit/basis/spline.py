"""A cubic B-spline on even knots over the record. Outside the record it keeps its end values."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis, Component, signed_sum
from tvpfit.compiled import LANES, Pointer, address_of


def _curve(time: float, lanes: int, settings: Pointer, parameters: Pointer, out: Pointer) -> None:
    pieces, width = settings[0], settings[1]
    place = min(max(time / width, 0.0), pieces)
    piece = int(min(place, pieces - 1))
    u = place - piece
    v = 1 - u
    first, second, third, fourth = v**3 / 6, 2 / 3 - u * u * (1 - u / 2), 2 / 3 - v * v * (1 - v / 2), u**3 / 6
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

    def _walk(self, order: int) -> Floats:
        """Independent differences of this order, as in a penalised spline, with the trends that they leave free."""
        walk = np.linalg.pinv(np.diff(np.eye(self.size), order, axis=0))
        return np.hstack([walk / np.sqrt((walk**2).sum() / self.size), 2 * self._polynomials()[:, : order - 1]])

    def plain_root(self) -> Floats:
        return 0.7 * self._walk(1)

    def components(self) -> list[Component]:
        trends = self._polynomials()
        polynomials = [
            Component(trends[:, :degree] / np.arange(1, degree + 1), 1.0, local=True) for degree in (1, 2, 3)
        ]
        return (
            polynomials + [Component(self._walk(order), 2.0) for order in (1, 2, 3)] + self._decays() + self._events()
        )

    def _decays(self) -> list[Component]:
        """Exponential approaches to a level, as after a dose or a switch at the start; each of a few nearby rates."""
        places = np.arange(-1, self.size - 1)[:, None]
        lengths = self.terms / 2.0 ** np.arange(2, np.log2(self.terms))
        roots = (np.exp(-places / (length * np.array([0.5, 1, 2, 4]))) * [0.3, 1, 1, 0.3] for length in lengths)
        return [Component(root - root.mean(axis=0), 2.5, local=True) for root in roots]

    def _events(self) -> list[Component]:
        """A smooth change within one stretch, as in a pulse or a transition; at every place and of every length."""
        places, roots = np.arange(self.size)[:, None], []
        for length in 2.0 ** np.arange(2, np.log2(self.size) - 0.5):
            for middle in np.arange(1, self.size, length / 2):
                nodes = np.linspace(-1, 1, 7)
                roots.append(ndtr((places - middle - nodes * length * 0.6) / (length / 7)) * np.exp(-(nodes**2)))
        return [Component(root - root.mean(axis=0), 1 + np.log(len(roots)), local=True) for root in roots]
