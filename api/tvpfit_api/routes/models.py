"""The catalogue."""

from fastapi import APIRouter

from tvpfit.model.catalogue import Entry, catalogue

router = APIRouter(tags=["Models"])


@router.get("/v1/models")
def list_models() -> list[Entry]:
    """The ready-made models, each with a request that runs."""
    return list(catalogue().values())
