"""The examples run as the README gives them, and find the truth that it states."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.processes import environment
from tvpfit import read_table

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(folder, *command, **settings):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    done = subprocess.run(command, cwd=folder, env=environment(**settings) | path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def curve(folder, name):
    assert (folder / "curves.png").read_bytes().startswith(b"\x89PNG")
    table = read_table(folder / "result.csv")
    return np.array(table["t"]), np.array(table[f"{name}_mean"])


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_oscillator_with_curl(service, tmp_path):
    run(tmp_path, "sh", EXAMPLES / "oscillator/run.sh", url=service.url)
    t, force = curve(tmp_path / "out/oscillator", "force")
    assert np.abs(force - (2 * np.sin(t) - 0.5 * np.cos(2 * t / 3))).mean() < 0.15


def test_the_heater_with_the_command(tmp_path):
    run(tmp_path, "sh", EXAMPLES / "heater/run.sh")
    t, power = curve(tmp_path / "out/heater", "power")
    assert np.interp([100, 400, 750], t, power) == pytest.approx([2, 8, 4], abs=0.2)


def test_the_pipeline_with_the_client(service, tmp_path):
    printed = run(tmp_path, sys.executable, EXAMPLES / "pipeline/run.py", url=service.url)
    means, sds = np.array(re.findall(r"(\S+) ± (\S+)", printed), dtype=float).T
    assert len(means) == 4
    assert list(sds) == sorted(sds, reverse=True)
    assert means[-1] == pytest.approx(2, abs=0.15)


def test_the_notebook_from_a_frame_to_a_table_and_a_figure(tmp_path):
    printed = run(tmp_path, sys.executable, EXAMPLES / "notebook/growth.py")
    assert printed.startswith("No warnings.")
    assert "Not used: 'Temperature (°C)'." in printed
    table = pd.read_csv(tmp_path / "out/notebook/summary.csv", index_col=["name", "run"]).sort_index()
    for name, truth in (("fastest", [0.65, 0.5, 0.35]), ("when", [7, 8.5, 10])):
        rows = table.loc[name]
        assert list(rows["mean"]) == pytest.approx(truth, rel=0.08)
        assert (abs(rows["mean"] - truth) < 3 * rows["sd"]).all()
    assert (tmp_path / "out/notebook/growth.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_calibrating_once_and_fitting_later_files(tmp_path):
    printed = run(tmp_path, "sh", EXAMPLES / "calibration/run.sh")
    assert "from the model's measured error" in " ".join(printed.split())
    table = read_table(tmp_path / "out/calibration/march/result.csv")
    truth = 4 + 3 * np.sin(np.array(table["t"]) / 70)
    assert np.mean((table["power_lower"] < truth) & (truth < table["power_upper"])) > 0.9
    assert np.median(table["power_sd"]) < 0.5
