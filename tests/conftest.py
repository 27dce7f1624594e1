"""Fixtures that start real servers. Where a program is missing its tests are skipped, but in CI nothing may be."""

import os

import pytest

from tests.support.processes import IN_CI

# Before NumPy loads: one BLAS thread, as in a worker, so that the same seed gives the same bits here and there.
for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
    os.environ[f"{library}_THREADS"] = "1"


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes half a minute or more, and so runs only with CI=true")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not IN_CI:
        pytest.skip("slow; runs with CI=true")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skip_in_ci((yield))


def _no_skip_in_ci(report):
    if IN_CI and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A running `tvpfit serve` with no keys, shared by many tests: `service.url`, `service.http`.

    A test that makes keys or changes settings starts its own: `with Embedded(tmp_path) as stack`.
    """
    from tests.support.stacks import Embedded

    with Embedded(tmp_path_factory.mktemp("service")) as stack:
        yield stack


@pytest.fixture(scope="session")
def postgres():
    from tests.support.servers import Postgres, postgres_folder

    if not postgres_folder():
        pytest.skip("Postgres is not installed")
    server = Postgres()
    yield server
    server.close()
