"""HTTP with retries, and problem documents as exceptions."""

import random
import time
from typing import Any

import httpx

from tvpfit.errors import Fault, RequestError, shorten

# A full queue, and a service or its proxy that is restarting.
_PASSING = (429, 502, 503, 504)
# In seconds. Each pause is twice the one before.
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0


class ServiceError(RuntimeError):
    """The service did not answer, or refused for a reason that is not in the request.

    `code` is the problem document's, or `unreachable`. `status` is the HTTP status, if there was a reply.
    """

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(code, message, status)
        self.code = code
        self.message = message
        self.status = status

    def __str__(self) -> str:
        return self.message


def unexpected(reply: httpx.Response) -> ServiceError:
    message = f"{reply.url} answered {reply.status_code} {shorten(reply.text)!r}, not as tvpfit does; check the URL."
    return ServiceError("unexpected_reply", message, reply.status_code)


def _error(reply: httpx.Response) -> RequestError | ServiceError:
    try:
        problem = reply.json()
        if reply.status_code == 422:
            return RequestError(*(Fault(_path(error["pointer"]), error["message"]) for error in problem["errors"]))
        return ServiceError(problem["code"], problem["detail"], reply.status_code)
    except (ValueError, KeyError, TypeError):
        return unexpected(reply)


def _path(pointer: str) -> tuple[str | int, ...]:
    parts = [part.replace("~1", "/").replace("~0", "~") for part in pointer.split("/")[1:]]
    return tuple(int(part) if part.isdecimal() else part for part in parts)


def send(http: httpx.Client, retry_seconds: float, method: str, path: str, **options: Any) -> httpx.Response:
    """A successful reply. The request has to be safe to repeat."""
    # Counted from the first failure, since a request that waits may take long before it fails.
    deadline = None
    backoff = _FIRST_PAUSE
    while True:
        retry_after = ""
        try:
            reply = http.request(method, path, **options)
        except httpx.TransportError as cause:
            reason = f"{http.base_url} does not answer ({cause or type(cause).__name__}); check that it is running."
            error: Exception = ServiceError("unreachable", reason)
        else:
            if reply.is_success:
                return reply
            # A deletion whose first reply was lost finds the job gone.
            is_repeat = deadline is not None
            if is_repeat and method == "DELETE" and reply.status_code == 404:
                return reply
            error = _error(reply)
            retry_after = reply.headers.get("Retry-After", "")
            if reply.status_code not in _PASSING:
                raise error
        if deadline is None:
            deadline = time.monotonic() + retry_seconds
        # The jitter keeps many clients from coming back together.
        pause = float(retry_after) if retry_after.isdecimal() else backoff * random.uniform(0.5, 1)
        if time.monotonic() + pause >= deadline:
            raise error
        time.sleep(pause)
        backoff = min(2 * backoff, _LONGEST_PAUSE)
