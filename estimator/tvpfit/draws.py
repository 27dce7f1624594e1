"""Random numbers: a stream for each use of a seed, and normal draws."""

import numpy as np

from tvpfit.arrays import Floats


def generator(seed: int, purpose: int) -> np.random.Generator:
    """Each use of a seed has its own stream, so that asking for more of one leaves the others alone."""
    return np.random.Generator(np.random.SFC64(seed * 8 + purpose))


def fast_normal(rng: np.random.Generator, rows: int, members: int) -> Floats:
    """By Box and Muller in single precision, which vectorises: NumPy's own draws would be half of the filter's time.

    Each row takes the same share of the stream, however many are drawn at once. The tails reach 6.7 sds.
    """
    half = (members + 1) // 2
    bits = rng.bit_generator.random_raw(rows * half).view(np.int32).astype(np.float32)
    radius = np.sqrt(-2 * np.log(np.abs(bits[::2] * np.float32(2.0**-31)) + np.float32(2.0**-32)))
    angle = bits[1::2] * np.float32(np.pi * 2.0**-31)
    draws = np.empty(2 * len(angle), dtype=np.float32)
    np.multiply(radius, np.cos(angle), out=draws[::2])
    np.multiply(radius, np.sin(angle), out=draws[1::2])
    return np.ascontiguousarray(draws.reshape(rows, 2 * half)[:, :members])


def matched_normal(rows: int, members: int, rng: np.random.Generator) -> Floats:
    """Standard normal draws whose sample mean is exactly 0 and, given enough members, whose covariance is I."""
    draws = rng.standard_normal((rows, members))
    if members < 2:
        return draws
    draws -= draws.mean(axis=1, keepdims=True)
    if members <= rows + 1:
        # Centring took one degree of freedom.
        return np.asarray(draws * np.sqrt(members / (members - 1)))
    return np.linalg.solve(np.linalg.cholesky(draws @ draws.T / (members - 1)), draws)
