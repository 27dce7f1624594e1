"""Ready-made models, one YAML file each in this folder."""

from functools import cache
from importlib.resources import files
from typing import Any, get_args

import yaml
from pydantic import BaseModel, ConfigDict, Field

from tvpfit.errors import refusal, shorten, suggest
from tvpfit.spec.noise import Noise
from tvpfit.spec.observations import TimeUnit
from tvpfit.spec.parts import Model


class Entry(BaseModel):
    """A model of the catalogue."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    name: str
    """What to give as `model` in a request."""
    title: str
    """A few words for a list."""
    description: str
    """What the model describes, and what its names mean."""
    units: dict[str, str]
    """The unit of time and of each name in the example. Any consistent set works."""
    model: Model
    """The equations."""
    summaries: dict[str, str] = Field(default_factory=dict)
    """The numbers that its field quotes. A refined job that asks for no summaries gets these."""
    truth: dict[str, str]
    """The curves from which the example's observations were simulated."""
    start: dict[str, float | str]
    """The initial state of that simulation."""
    constants: dict[str, float] = Field(default_factory=dict)
    """Its values of the constants that the request estimates."""
    noise: Noise
    """The noise of that simulation."""
    request: dict[str, Any]
    """A request that runs."""
    needs_events: bool = False
    """Whether any use of the model has events of the example's kind, at times of its own."""

    @property
    def time_unit(self) -> str | None:
        """The example's, if a request can state it."""
        unit = {"s": "second"}.get(self.units["t"], self.units["t"])
        return unit if unit in get_args(TimeUnit) else None


def _names() -> list[str]:
    return sorted(file.name.removesuffix(".yaml") for file in files(__name__).iterdir() if file.name.endswith(".yaml"))


@cache
def _entry(name: str) -> Entry:
    if name not in _names():
        raise refusal(("model",), f"the catalogue has no '{shorten(name)}'. {suggest(name, _names())}")
    data = yaml.safe_load(files(__name__).joinpath(f"{name}.yaml").read_text(encoding="utf-8"))
    return Entry.model_validate(data | {"name": name, "request": {"model": name} | data["request"]})


def catalogue() -> dict[str, Entry]:
    return {name: _entry(name) for name in _names()}


def usual_summaries(model: object, refines: bool) -> dict[str, str]:
    """For a request that asks for none. A single pass is there to be quick, and gets none unasked."""
    return _entry(model).summaries if isinstance(model, str) and refines else {}


def catalogue_model(name: str) -> Model:
    return _entry(name).model
