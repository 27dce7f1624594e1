"""DAPPER takes a vectorised model, and scores each step against a truth. It has no update at the first time."""

import os

import numpy as np

os.environ.setdefault("MPLBACKEND", "agg")

import dapper
import dapper.mods as modelling
import dapper.tools.progressbar
from dapper.da_methods import EnKF

from benchmarks.oscillator import OBSERVATION_SD, PROCESS_SD_PER_STEP, STEP
from benchmarks.peers.shared import first_ensemble, moved
from tvpfit.arrays import Floats

dapper.tools.progressbar.disable_progbar = True


def run(readings: Floats, members: int, seed: int) -> Floats:
    rng, steps = dapper.set_seed(seed + 1), readings.shape[1] - 1
    variances = np.array([PROCESS_SD_PER_STEP**2 / STEP] * 2 + [0] * 7)
    system = modelling.HiddenMarkovModel(
        {"M": 9, "model": lambda z, t, _: moved(z, round(t / STEP)), "noise": modelling.GaussRV(C=variances)},
        modelling.partial_Id_Obs(9, np.arange(2)) | {"noise": OBSERVATION_SD**2},
        modelling.Chronology(dt=STEP, dko=1, K=steps, BurnIn=0),
        modelling.RV(9, func=lambda count: first_ensemble(count, rng)),
    )
    peer = EnKF("PertObs", N=members)
    peer.assimilate(system, np.zeros((steps + 1, 9)), readings.T[1:], liveplots=False)
    return np.asarray(peer.stats.mu.a[-1][2:])
