"""Every setting of the service, read from `TVPFIT_*` environment variables."""

from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from tvpfit.spec.limits import Limits


class SetupError(Exception):
    """The service cannot start as it is set up. The message says what to change."""


class ServiceLimits(Limits):
    body_mb: PositiveInt = 100
    queued_jobs: PositiveInt = 10_000
    job_seconds: PositiveInt = 3_600


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TVPFIT_", env_nested_delimiter="__", env_ignore_empty=True)

    database_url: str = Field(default="", repr=False)
    broker_url: str = Field(default="", repr=False)
    limits: ServiceLimits = ServiceLimits()
    allow_anonymous: bool = False
    allowed_hosts: Annotated[list[str], NoDecode] = []
    retention_days: float | None = Field(default=None, gt=0, le=100_000)
    lease_seconds: float = Field(default=15, ge=2, le=3_600)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return value.lower().replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("log_level", mode="before")
    @classmethod
    def _lower(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value
