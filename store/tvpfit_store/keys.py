"""API keys. A key is 256 random bits, so a plain hash protects it as well as a slow one would."""

import base64
import hashlib
import re
import secrets
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import bindparam, case, func, select, update

from tvpfit.errors import shorten
from tvpfit_store.database import Database
from tvpfit_store.records import moment
from tvpfit_store.schema import api_keys
from tvpfit_store.settings import SetupError

_ANY = select(api_keys.c.name).limit(1)
_OWNER = select(api_keys.c.name).where(api_keys.c.digest == bindparam("digest"), api_keys.c.revoked_at.is_(None))


class KeyRecord(NamedTuple):
    name: str
    created_at: datetime
    revoked_at: datetime | None


class KeyStore:
    """A key's name owns its jobs. Revoked keys stay on record, so that revoking the last does not open the service."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def create(self, name: str) -> str:
        if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
            raise SetupError("A key's name has 1 to 64 letters, digits or signs out of . _ @ -, and no sign first.")
        key = _new_key()
        add = self.database.insert(api_keys).values(name=name, digest=_digest(key), created_at=self.database.now)
        with self.database.transaction() as connection:
            if connection.execute(add.on_conflict_do_nothing().returning(api_keys.c.name)).first() is None:
                raise SetupError(f"The name '{name}' is taken; choose another, or run `tvpfit keys rotate {name}`.")
        return key

    def rotate(self, name: str) -> str:
        key = _new_key()
        self._change(name, digest=_digest(key), created_at=self.database.now, revoked_at=None)
        return key

    def revoke(self, name: str) -> None:
        self._change(name, revoked_at=func.coalesce(api_keys.c.revoked_at, self.database.now))

    def new_webhook_secret(self, name: str, overlap_seconds: float) -> str:
        """The secret that it replaces signs too for `overlap_seconds`, so that receivers have time to change."""
        secret = "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()
        until = self.database.now + round(1000 * overlap_seconds)
        self._change(name, webhook_secret=secret, former_secret=api_keys.c.webhook_secret, former_secret_until=until)
        return secret

    def webhook_secrets(self, name: str) -> list[str]:
        """Those of its own that are in force, the newest first."""
        former = case((api_keys.c.former_secret_until > self.database.now, api_keys.c.former_secret))
        with self.database.transaction() as connection:
            row = connection.execute(select(api_keys.c.webhook_secret, former).where(api_keys.c.name == name)).first()
        return [secret for secret in row or () if secret]

    def all(self) -> list[KeyRecord]:
        with self.database.transaction() as connection:
            rows = connection.execute(select(api_keys).order_by(api_keys.c.name))
            return [
                KeyRecord(row.name, moment(row.created_at), row.revoked_at and moment(row.revoked_at)) for row in rows
            ]

    def required(self) -> bool:
        """Whether a key has ever been made."""
        with self.database.transaction() as connection:
            return connection.scalar(_ANY) is not None

    def require(self, name: str) -> None:
        self._change(name, name=name)

    def owner_of(self, key: str) -> str | None:
        with self.database.transaction() as connection:
            name: str | None = connection.scalar(_OWNER, {"digest": _digest(key)})
        return name

    def _change(self, name: str, /, **values: Any) -> None:
        with self.database.transaction() as connection:
            if not connection.execute(update(api_keys).where(api_keys.c.name == name).values(**values)).rowcount:
                raise SetupError(f"No key is named '{shorten(name)}'; `tvpfit keys list` shows the names.")


def _new_key() -> str:
    return f"tvp_{secrets.token_urlsafe(32)}"


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()
