import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest
from click.testing import CliRunner

import tvpfit
from tests.support.jobs import numbers, paper_request, submit
from tests.support.processes import TVPFIT, environment, free_port
from tvpfit_cli import remote
from tvpfit_cli.main import main
from tvpfit_cli.spec_file import read_spec

BLOWS_UP = {"model": {"equations": {"p": "sqrt(-1 - a*a) + p"}}, "constants": {"a": {"mean": 1, "sd": 1}}}


@pytest.fixture(params=["fit", "submit"])
def run(request, tmp_path, monkeypatch):
    """Runs either command in a folder that holds the paper's example as spec.json and data.csv."""
    monkeypatch.chdir(tmp_path)
    spec = paper_request(label="Run \x1b[2J[bold]7", constants={"m": 10, "k": {"low": 4, "high": 6}, "b": 3})
    pd.DataFrame(spec.pop("observations")).to_csv("data.csv", sep=";", decimal=",", index=False)
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    options = ["--url", request.getfixturevalue("service").url] if request.param == "submit" else []

    def command(*arguments):
        return CliRunner().invoke(main, [request.param, *options, *arguments], catch_exceptions=False)

    command.words = [request.param, *options]
    return command


def test_a_summary_and_a_folder_of_results(run, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "predictions.png").write_text("from an earlier fit")
    (out / "mine.txt").write_text("kept")
    done = run("spec.json", "data.csv", "--out", "out")
    assert done.exit_code == 0, done.output
    assert "Cells are separated by semicolons." in done.stderr
    assert "force(t): Fourier series, 3 harmonics" in done.stdout
    assert r"Run \x1b[2J[bold]7" in done.stdout
    figures = {f"{name}.{kind}" for name in ("curves", "states", "residuals", "history") for kind in ("png", "svg")}
    assert {file.name for file in out.iterdir()} == {
        "report.html",
        "result.json",
        "result.csv",
        "history.json",
        "ensemble.json",
        "mine.txt",
    } | figures
    stiffness = json.loads((out / "result.json").read_text())["constants"]["k"]["mean"]
    (shown,) = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("k ")]
    assert float(shown) == pytest.approx(stiffness, abs=0.01)


def test_json_is_the_result_and_nothing_else(run, tmp_path):

    done = run("spec.json", "data.csv", "--json")
    expected = tvpfit.estimate(read_spec(tmp_path / "spec.json") | {"observations": paper_request()["observations"]})
    assert numbers(json.loads(done.stdout)) == numbers(expected.model_dump(mode="json"))


def test_a_bad_cell_is_exit_code_2(run, tmp_path):
    (tmp_path / "data.csv").write_text("t,p\n0,1\n1,oops\n2,3\n")
    done = run("spec.json", "data.csv", "--json")
    assert done.exit_code == 2
    assert "line 3, column 2 'p': 'oops'" in done.stderr
    assert json.loads(done.stdout)["error"]["errors"][0]["field"] == "file"


def test_a_fit_that_fails_is_exit_code_1(run, tmp_path):
    (tmp_path / "spec.json").write_text(json.dumps(BLOWS_UP))
    done = run("spec.json", "data.csv", "--json")
    assert done.exit_code == 1
    assert json.loads(done.stdout)["error"]["message"] in done.stderr


def test_an_input_is_never_overwritten(run, tmp_path):
    before = (tmp_path / "data.csv").rename("result.csv").read_bytes()
    done = run("spec.json", "result.csv", "--out", ".")
    assert (done.exit_code, (tmp_path / "result.csv").read_bytes()) == (2, before)


def test_files_in_the_wrong_order_are_pointed_out(run):
    done = run("data.csv", "spec.json")
    assert done.exit_code == 2
    assert "comes before DATA" in done.stderr


@pytest.mark.parametrize("run", ["submit"], indirect=True)
def test_no_service_is_exit_code_3(run, monkeypatch):
    monkeypatch.setattr(remote, "RETRY_SECONDS_AT_FIRST", 0)
    done = run("spec.json", "data.csv", "--url", f"http://127.0.0.1:{free_port()}")
    assert done.exit_code == 3
    assert "does not answer" in done.stderr


@pytest.mark.parametrize("run", ["submit"], indirect=True)
def test_a_terminal_shows_a_progress_bar(run):
    ours, terminal = pty.openpty()
    command, shown = [*TVPFIT, *run.words, "spec.json", "data.csv"], b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment() | {"TERM": "xterm"}) as process:
        os.close(terminal)
        # Linux ends a terminal's output with an error.
        with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):
            while chunk := screen.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert b"Fitting" in shown
    assert b"100%" in shown


def test_yaml_keeps_lab_names_and_numbers(tmp_path):
    (spec := tmp_path / "spec.yaml").write_text("constants: {NO: 1e-6, on: 010}\nlabel: 1:30\nt: [2024-01-31, null]")
    assert read_spec(spec) == {"constants": {"NO": 1e-6, "on": 10}, "label": "1:30", "t": ["2024-01-31", None]}


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.yaml", "seed: 1\nseed: 2", "'seed' comes twice"),
        ("a.json", '{"seed": 1, "seed": 2}', "'seed' comes twice"),
        ("a.yaml", "model: x\n  seed: 1", "line 2, column 7"),
        ("a.json", '{\n"seed": }', "line 2 column 9"),
    ],
)
def test_a_faulty_spec_is_refused(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    done = CliRunner().invoke(main, ["fit", str(tmp_path / name)])
    assert done.exit_code == 2
    assert words in done.stderr


def test_help_loads_no_heavy_library():
    script = "import sys, tvpfit_cli.main as m; m.main(['fit', '--help'], standalone_mode=False); print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "--out" in words
    assert not {"numpy", "pydantic", "numba", "matplotlib", "httpx", "rich"} & set(words)


@pytest.mark.parametrize("run", ["submit"], indirect=True)
def test_a_folder_is_a_batch_whose_jobs_are_listed_and_fetched_with_their_figures(run, tmp_path):
    (folder := tmp_path / "runs").mkdir()
    for name in ("b.csv", "a.csv"):
        (folder / name).write_bytes((tmp_path / "data.csv").read_bytes())
    (folder / ".DS_Store").write_bytes(b"\1\2\3")
    done = run("spec.json", "runs", "--batch", "--out", "out")
    assert done.exit_code == 0, done.output
    table = pd.read_csv("out/results.csv")
    assert (list(table["label"]), list(table["k_mean"])) == (["a", "b"], pytest.approx([5, 5], abs=0.6))
    assert list(pd.read_csv("out/curves.csv")["label"]) == ["a", "a", "b", "b"]

    def jobs(*arguments):
        return CliRunner().invoke(main, ["jobs", *run.words[1:], *arguments], catch_exceptions=False)

    batch = run("spec.json", "runs", "--batch", "--no-wait").stdout.strip()
    assert json.loads(jobs(batch, "--json").stdout)["columns"]["k_mean"] == pytest.approx(list(table["k_mean"]))
    assert [line.split()[-1] for line in jobs("--batch", batch).stdout.splitlines()] == ["b", "a"]
    assert jobs(table["job"][0], "--out", "out").exit_code == 0
    assert {"curves.png", "results.csv", "curves.csv"} <= {path.name for path in (tmp_path / "out").iterdir()}
    assert (jobs("0" * 32).exit_code, jobs("--batch", "none").exit_code) == (2, 2)


@pytest.mark.parametrize("run", ["submit"], indirect=True)
def test_a_batch_with_a_failure_gives_its_table_and_says_so(run, tmp_path):
    (tmp_path / "spec.json").write_text(json.dumps(BLOWS_UP))
    done = run("spec.json", "data.csv", "--batch")
    assert (done.exit_code, "diverged" in done.stdout, "1 of 1 jobs gave no result" in done.stderr) == (1, True, True)


def test_a_finished_job_is_asked_for_summaries(service):
    job = submit(service.http, paper_request())
    asked = ["--summary", "top: peak(force)", "--summary", "peak(p) >= 1", "--summary", "first_time(p > 99)"]
    done = CliRunner().invoke(main, ["jobs", job["id"], "--url", service.url, *asked], catch_exceptions=False)
    lines = [line.split() for line in done.stdout.splitlines()]
    _, value, lower, _, upper = next(line for line in lines if line[:1] == ["top"])
    assert float(lower) < float(value) == pytest.approx(2.4, abs=0.4)
    assert float(value) < float(upper)
    assert ["peak(p)", ">=", "1", "over", "99", "%"] in lines
    assert ["first_time(p", ">", "99)", "never"] in lines
