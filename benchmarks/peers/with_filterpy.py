"""filterpy calls the model once for each member."""

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter

from benchmarks.oscillator import OBSERVATION_SD, PROCESS_SD_PER_STEP, STEP
from benchmarks.peers.shared import first_ensemble, moved
from tvpfit.arrays import Floats


def run(readings: Floats, members: int, seed: int) -> Floats:
    np.random.seed(seed)
    ensemble, row = first_ensemble(members, np.random.default_rng(seed)), 0
    peer = EnsembleKalmanFilter(
        ensemble.mean(axis=0), np.cov(ensemble.T), 2, STEP, members, hx=lambda z: z[:2], fx=lambda z, _: moved(z, row)
    )
    peer.sigmas, peer.R = ensemble, OBSERVATION_SD**2 * np.eye(2)
    peer.Q = np.diag([PROCESS_SD_PER_STEP**2] * 2 + [0] * 7)
    peer.update(readings[:, 0])
    for row in range(readings.shape[1] - 1):
        peer.predict()
        peer.update(readings[:, row + 1])
    return np.asarray(peer.x[2:])
