"""Recover time-varying parameters of differential equations from noisy measurements.

The names in `__all__` are the public interface. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvpfit.version import __version__

if TYPE_CHECKING:
    from tvpfit.errors import EstimationError, RequestError
    from tvpfit.pipeline import Fit, estimate, fit
    from tvpfit.plots import plot
    from tvpfit.simulation import simulate
    from tvpfit.spec.request import Request
    from tvpfit.spec.result import Result
    from tvpfit.standards.petab import from_petab
    from tvpfit.standards.sbml import from_sbml
    from tvpfit.tables import read_table

__all__ = [
    "EstimationError",
    "Fit",
    "Request",
    "RequestError",
    "Result",
    "__version__",
    "estimate",
    "fit",
    "from_petab",
    "from_sbml",
    "plot",
    "read_table",
    "simulate",
]

# Loaded on first use, so that the API and `tvpfit --help` never pay for Numba or matplotlib.
_HOMES = {
    "EstimationError": "errors",
    "Fit": "pipeline",
    "Request": "spec.request",
    "RequestError": "errors",
    "Result": "spec.result",
    "estimate": "pipeline",
    "fit": "pipeline",
    "from_petab": "standards.petab",
    "from_sbml": "standards.sbml",
    "plot": "plots",
    "read_table": "tables",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tvpfit' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"tvpfit.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
