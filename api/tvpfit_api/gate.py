"""What every request passes through: an id, a log line, the cross-site guard and the bound on its body."""

import logging
import re
import secrets
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tvpfit.errors import shorten
from tvpfit_api.problems import Problem
from tvpfit_store.logs import log, log_context, log_crash, warn
from tvpfit_store.records import JobGone
from tvpfit_store.troubles import DatabaseUnavailable

_REQUEST_ID = re.compile(r"[A-Za-z0-9_.:-]{1,100}")
_PROTECTIVE_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class Gate:
    def __init__(self, app: ASGIApp, body_mb: int) -> None:
        self.app = app
        self.body_mb = body_mb

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        headers = Headers(scope=scope)
        started = time.perf_counter()
        status = 0  # until the reply has begun
        given = headers.get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8)
        scope.setdefault("state", {})["request_id"] = request_id

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(_PROTECTIVE_HEADERS | {"X-Request-ID": request_id})
            await send(message)

        with log_context(request_id=request_id):
            try:
                refusal = self._refusal(scope["method"], headers)
                responder = refusal.response() if refusal else self.app
                await responder(scope, self._bounded(receive), send_marked)
            except Exception as error:
                # A reply that has begun can only be cut off, which its reader sees as an error.
                if status and isinstance(error.__cause__ or error, JobGone | DatabaseUnavailable):
                    warn("a download was cut off", error=repr(error.__cause__ or error))
                else:
                    log_crash("request crashed")
                if not status:
                    detail = f"This is a fault in tvpfit. The log has it under the request id {request_id}."
                    await Problem(500, "internal_error", detail).response()(scope, receive, send_marked)
            _log_request(scope, status, time.perf_counter() - started)

    def _refusal(self, method: str, headers: Headers) -> Problem | None:
        if _from_another_site(method, headers):
            return Problem(403, "cross_site", "Pages of other sites may not use this service; call it from a program.")
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length) > self.body_mb * 2**20:
            return self._too_large()
        return None

    def _bounded(self, receive: Receive) -> Receive:
        """A chunked body declares no length, so it is counted as it comes."""
        size = 0

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > self.body_mb * 2**20:
                raise self._too_large()
            return message

        return counted

    def _too_large(self) -> Problem:
        detail = f"The body is past the limit 'body_mb' of {self.body_mb:,}; thin or split the record."
        return Problem(413, "body_too_large", detail)


def _log_request(scope: Scope, status: int, seconds: float) -> None:
    # Monitors ask every few seconds, and would drown the rest.
    is_routine = scope["path"].startswith(("/health/", "/metrics")) and status == 200
    level = logging.DEBUG if is_routine else logging.INFO
    path = shorten(scope["path"], 200)
    log("request", level, method=scope["method"], path=path, status=status, ms=round(1000 * seconds, 1))


def _from_another_site(method: str, headers: Headers) -> bool:
    """Browsers set these headers themselves. Programs send neither, and following a link to a page is allowed."""
    if site := headers.get("sec-fetch-site"):
        followed_link = method == "GET" and headers.get("sec-fetch-dest") == "document"
        return site not in ("same-origin", "none") and not followed_link
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != headers.get("host", "").lower()
