"""What is checked before a part starts."""

import ipaddress
import os
import socket
import time
from contextlib import closing

from tvpfit_store.database import Database
from tvpfit_store.keys import KeyStore
from tvpfit_store.logs import warn
from tvpfit_store.settings import Settings, SetupError
from tvpfit_store.troubles import DatabaseUnavailable


def await_database(settings: Settings) -> None:
    """A database that is away may come back; one with the wrong schema needs a person."""
    with closing(Database(settings.database_url)) as database:
        while True:
            try:
                return database.check_schema()
            except DatabaseUnavailable as error:
                warn("waiting for the database", error=str(error))
                time.sleep(2)


def require_live_worker(settings: Settings) -> None:
    from tvpfit_store.broker import Broker, BrokerUnavailable

    try:
        hosts = {name.partition("@")[2] for name in Broker(settings.broker_url).workers()}
    except BrokerUnavailable as error:
        raise SetupError(f"The broker does not answer; check TVPFIT_BROKER_URL. {error}") from None
    if socket.gethostname() not in hosts:
        raise SetupError("No worker on this host is alive. One that has just started may still be compiling.")


def ensure_schema(settings: Settings) -> None:
    """Migrate if need be. Most starts need not, and are spared loading Alembic."""
    with closing(Database(settings.database_url)) as database:
        try:
            database.check_schema()
        except SetupError:
            from tvpfit_store.migrations import migrate

            migrate(database)


def keys_required(settings: Settings) -> bool:
    with closing(Database(settings.database_url)) as database:
        return KeyStore(database).required()


def listen(settings: Settings, host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise SetupError(f"--host {host!r} is no address of this machine; try 127.0.0.1.") from None
    ipv4 = [entry for entry in found if entry[0] == socket.AF_INET]
    family, *_, address = (ipv4 or found)[0]
    is_local = ipaddress.ip_address(address[0]).is_loopback
    if not (is_local or settings.allow_anonymous or keys_required(settings)):
        raise SetupError(
            f"No API key exists, so anyone who can reach {host} could use the service and read every job. "
            "Make one with `tvpfit keys create NAME`, or pass --allow-anonymous if that is what you want."
        )
    try:
        return socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise SetupError(f"Cannot listen on {host}, port {port}: {reason}. Choose another --port or --host.") from None
