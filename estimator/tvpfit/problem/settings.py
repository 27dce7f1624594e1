"""The keys of a request that a fit may fill in, and reports as its `choices`."""

from typing import Any

from tvpfit.spec.base import Part
from tvpfit.spec.experiment import Initial
from tvpfit.spec.noise import Noise
from tvpfit.spec.parts import Filter, Varying
from tvpfit.spec.request import Request


class Settings(Part):
    varying: dict[str, Varying]
    initial: dict[str, Initial]
    noise: Noise
    filter: Filter
    seed: int

    @classmethod
    def of(cls, request: Request, seed: int) -> "Settings":
        given = {key: getattr(request, key) for key in ("varying", "initial", "noise", "filter")}
        return cls.model_construct(**given, seed=seed)

    def with_filter(self, **changes: Any) -> "Settings":
        return self.model_copy(update={"filter": self.filter.model_copy(update=changes)})

    def document(self) -> dict[str, Any]:
        """As JSON data, to be laid over the request."""
        return self.model_dump(exclude_none=True)
