"""The paper's series: c0 + c1 sin(ωt) + c2 cos(ωt) + c3 sin(2ωt) + …"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpfit import odds
from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis, Component, signed_sum
from tvpfit.compiled import LANES, Pointer, address_of


def _shared_frequency(time: float, lanes: int, settings: Pointer, parameters: Pointer, out: Pointer) -> None:
    """One sine and cosine serve every lane; the harmonics follow by rotation."""
    terms = int(settings[0])
    frequency = settings[1]
    slope = settings[2]
    anchor = settings[3]
    first_sine = math.sin(frequency * time)
    first_cosine = math.cos(frequency * time)
    sine = first_sine
    cosine = first_cosine
    for lane in range(lanes):
        out[lane] = 0.0 if slope else parameters[lane]
    for term in range(1, terms + 1):
        odd, even = (term * frequency * cosine, -term * frequency * sine) if slope else (sine, cosine - anchor)
        row = (2 * term - 1) * LANES
        for lane in range(lanes):
            out[lane] += odd * parameters[row + lane] + even * parameters[row + LANES + lane]
        sine, cosine = sine * first_cosine + cosine * first_sine, cosine * first_cosine - sine * first_sine


def _own_period(time: float, lanes: int, settings: Pointer, parameters: Pointer, out: Pointer) -> None:
    terms = int(settings[0])
    slope = settings[2]
    anchor = settings[3]
    for lane in range(lanes):
        frequency = 2 * math.pi / parameters[(2 * terms + 1) * LANES + lane]
        first_sine = math.sin(frequency * time)
        first_cosine = math.cos(frequency * time)
        sine = first_sine
        cosine = first_cosine
        total = 0.0 if slope else parameters[lane]
        for term in range(1, terms + 1):
            odd, even = (term * frequency * cosine, -term * frequency * sine) if slope else (sine, cosine - anchor)
            total += odd * parameters[(2 * term - 1) * LANES + lane] + even * parameters[2 * term * LANES + lane]
            sine, cosine = sine * first_cosine + cosine * first_sine, cosine * first_cosine - sine * first_sine
        out[lane] = total


@dataclass(frozen=True)
class Fourier(Basis):
    """With neither `period` nor `increment`, the period is the one shape parameter."""

    name = "fourier"
    terms: int
    period: float | None = None
    increment: float | None = None
    # The derivative form: cosines count from their value at the origin, so the first coefficient is the curve there.
    anchored: bool = False
    # The compiled code gives the series' slope, for a filter that tracks the curve as a state.
    slope: bool = False

    @property
    def size(self) -> int:
        return 2 * self.terms + 1

    @property
    def shape_names(self) -> list[str]:
        return [] if self.period or self.increment else ["period"]

    @property
    def periodic(self) -> bool:
        return not self.increment

    def fundamental(self, shape: Floats) -> Any:
        return self.increment or 2 * np.pi / (self.period or shape[0])

    def frequencies(self, shape: Floats) -> Floats:
        return np.asarray(self.fundamental(shape) * np.arange(1.0, self.terms + 1))

    def callback(self) -> tuple[int, list[float]]:
        if self.shape_names:
            return address_of(_own_period), [self.terms, 0, self.slope, self.anchored]
        return address_of(_shared_frequency), [self.terms, self.fundamental(np.empty(0)), self.slope, self.anchored]

    def design(self, times: Floats, shape: Floats) -> Floats:
        design = np.empty((len(times), self.size))
        self._fill(design, times, shape)
        return design

    def _fill(self, design: Floats, times: Floats, shape: Floats) -> None:
        """A pair of columns, read as one complex column, is sin kωt + i cos kωt = i exp(−iωt)^k."""
        design[:, 0] = 1
        if not self.terms:
            return
        pairs = design[:, 1 : self.size].view(np.complex128)
        pairs[:] = np.exp(-1j * self.fundamental(shape) * times)[:, None]
        pairs[:, 0] *= 1j
        np.cumprod(pairs, axis=1, out=pairs)
        if self.anchored:
            design[:, 2 : self.size : 2] -= 1

    def gradient(self, times: Floats, parameters: Floats) -> Floats:
        shape = parameters[self.size :]
        if not self.shape_names:
            return self.design(times, shape)
        gradient = np.zeros((len(times), self.size + 1))
        self._fill(gradient, times, shape)
        # The series' slope is a series too. By the period P, its derivative is −t/P times that slope.
        frequencies = self.frequencies(shape)
        of_slope = np.zeros(self.size + 1)
        of_slope[1 : self.size : 2] = -frequencies * parameters[2 : self.size : 2]
        of_slope[2 : self.size : 2] = frequencies * parameters[1 : self.size : 2]
        of_slope[0] = self.anchored * of_slope[2 : self.size : 2].sum()
        gradient[:, -1] = -times / shape[0] * (gradient @ of_slope)
        return gradient

    def values(self, times: Floats, samples: Floats) -> Floats:
        if not self.shape_names:
            return super().values(times, samples)
        turn = np.exp(1j * np.outer(times, self.fundamental(samples[self.size :])))
        total = np.zeros_like(turn)
        for term in range(self.terms, 0, -1):
            total = (total + (samples[2 * term] - 1j * samples[2 * term - 1])) * turn
        return np.asarray(total.real + self._constant(samples))

    def _constant(self, parameters: Floats) -> Any:
        return parameters[0] - self.anchored * parameters[2 : self.size : 2].sum(axis=0)

    def formula(self, parameters: Floats, time: str) -> str:
        frequencies = self.frequencies(parameters[self.size :]).tolist()
        waves = [f"{wave}({frequency!r}*{time})" for frequency in frequencies for wave in ("sin", "cos")]
        return signed_sum(self._constant(parameters), list(zip(parameters[1 : self.size], waves, strict=True)))

    def resolution(self, shape: Floats) -> float:
        return float(np.pi / self.fundamental(shape) / self.terms) if self.terms else math.inf

    def settings(self) -> dict[str, Any]:
        known = {"period": self.period, "increment": self.increment}
        return super().settings() | {key: value for key, value in known.items() if value}

    def factor_of(self, amplitudes: Floats) -> Floats:
        """A covariance factor of independent coefficients with these sds by harmonic. The negligible are left out."""
        sds = np.repeat(amplitudes, 2)
        kept = np.flatnonzero(sds > 1e-6 * sds.max(initial=0))
        factor = np.zeros((self.size, len(kept)))
        factor[kept + 1, np.arange(len(kept))] = sds[kept]
        if self.anchored:
            factor[0] = factor[2::2].sum(axis=0)
        return factor

    def plain_factor(self) -> Floats:
        """The first three harmonics are alike, and later ones fall off as those of a square wave do."""
        numbers = np.arange(1.0, self.terms + 1)
        return self.factor_of(0.5 * np.minimum(1, 3 / numbers))

    def components(self) -> list[Component]:
        if not self.terms:
            return []
        if self.increment:
            return self._smooth_spectra() + self._narrow_bands()
        return self._tones() + self._wave_spectra()

    def _smooth_spectra(self) -> list[Component]:
        numbers = np.arange(1.0, self.terms + 1)
        widths = np.geomspace(1, max(self.terms / 2, 1), 5)
        spectra = [np.exp(-((numbers / width) ** 2) / 2) for width in widths]
        spectra.append(numbers**-2)
        return [Component(self.factor_of(each / np.linalg.norm(each)), odds.SMOOTH_SPECTRUM_COST) for each in spectra]

    def _narrow_bands(self) -> list[Component]:
        """For a tone on a trend, or a tone whose phase wanders."""
        numbers = np.arange(1.0, self.terms + 1)
        bands = []
        for reach in (2, 4):
            for middle in range(reach + 2, self.terms + 1, reach // 2):
                offsets = (numbers - middle) / reach
                bands.append(np.where(np.abs(offsets) <= 1, np.exp(-2 * offsets**2), 0))
        cost = odds.SMOOTH_SPECTRUM_COST + math.log(max(len(bands), 1))
        return [Component(self.factor_of(band), cost, local=True) for band in bands]

    def _tones(self) -> list[Component]:
        """Single harmonics, for a sum of a few tones."""
        amplitudes = np.eye(self.terms)
        return [
            Component(self.factor_of(amplitudes[number - 1]), odds.harmonic_cost(number), local=True)
            for number in range(1, self.terms + 1)
        ]

    def _wave_spectra(self) -> list[Component]:
        """Decaying spectra, for a wave with jumps, a wave with corners, and smooth waves."""
        if self.terms <= 2:
            return []
        numbers = np.arange(1.0, self.terms + 1)
        spectra = [numbers**-1, numbers**-2, 0.7 ** (numbers - 1), 0.35 ** (numbers - 1)]
        # A wave whose second half mirrors its first, as a square or a triangle does, has only odd harmonics.
        spectra += [spectrum * (numbers % 2) for spectrum in spectra[:2]]
        cost = odds.WAVE_SPECTRUM_COST + math.log(len(spectra))
        return [Component(self.factor_of(spectrum), cost) for spectrum in spectra]
