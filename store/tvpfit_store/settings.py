"""Every setting of the service, read from `TVPFIT_*` environment variables."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from tvpfit.spec.limits import Limits

_WEBHOOK_SECRET = r"whsec_([A-Za-z0-9+/]{4}){8,}([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"


class SetupError(Exception):
    """The service cannot start as it is set up. The message says what to change."""


class ServiceLimits(Limits):
    body_mb: PositiveInt = 100
    queued_jobs: PositiveInt = 10_000
    batch_jobs: PositiveInt = 2_000
    job_seconds: PositiveInt = 3_600
    reply_seconds: PositiveInt = 120


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TVPFIT_", env_nested_delimiter="__", env_ignore_empty=True)

    database_url: str = Field(default="", repr=False)
    broker_url: str = Field(default="", repr=False)
    limits: ServiceLimits = ServiceLimits()
    allow_anonymous: bool = False
    allowed_hosts: Annotated[list[str], NoDecode] = []
    webhook_hosts: Annotated[list[str], NoDecode] = []
    webhook_secret: str = Field(default="", repr=False, validate_default=True)
    retention_days: float | None = Field(default=None, gt=0, le=100_000)
    lease_seconds: float = Field(default=15, ge=2, le=3_600)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("allowed_hosts", "webhook_hosts", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return value.lower().replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("webhook_secret")
    @classmethod
    def _strong(cls, value: str, info: ValidationInfo) -> str:
        if (value or info.data.get("webhook_hosts")) and not re.fullmatch(_WEBHOOK_SECRET, value):
            raise ValueError(
                "webhooks need a secret of 24 bytes or more, as from: echo whsec_$(openssl rand -base64 32)"
            )
        return value

    @field_validator("log_level", mode="before")
    @classmethod
    def _lower(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value
