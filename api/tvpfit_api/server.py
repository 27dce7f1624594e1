"""Serving the application with Uvicorn."""

import gc
import socket

import uvicorn

from tvpfit_api.app import create_app
from tvpfit_store.logs import log
from tvpfit_store.settings import Settings


def run_api(settings: Settings, listener: socket.socket) -> None:
    app = create_app(settings)

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            app.state.service.waiters.release_all()
            await super().shutdown(sockets)

    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        # Longer than clients keep an idle connection, so that none is closed under a request.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=5,
    )
    # A full collection over all that was imported would pause every request.
    gc.freeze()
    log("api ready", port=listener.getsockname()[1])
    Server(config).run([listener])
