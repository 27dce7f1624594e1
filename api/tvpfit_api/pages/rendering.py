"""Templates as responses, and errors as pages."""

from collections.abc import Callable, Coroutine
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from jinja2 import ChoiceLoader, Environment, PackageLoader
from starlette.background import BackgroundTask
from starlette.exceptions import HTTPException

from tvpfit.errors import RequestError
from tvpfit.export import report
from tvpfit.version import __version__
from tvpfit_api.dependencies import KEY_COOKIE
from tvpfit_api.helpers import warm_helpers
from tvpfit_api.problems import as_problem
from tvpfit_store.records import JobGone
from tvpfit_store.troubles import DatabaseUnavailable

_TEMPLATES = Environment(loader=ChoiceLoader([PackageLoader("tvpfit_api.pages"), report.LOADER]), **report.OPTIONS)
# The order of a model's equations and of a request's runs matters.
_TEMPLATES.policies["json.dumps_kwargs"] = {}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cache-Control": "private, no-cache",
}


def page(request: Request, template: str, status: int = 200, *, warms: bool = False, **values: Any) -> Response:
    """One that leads on to figures `warms` the helpers that draw them."""
    shared = {"version": __version__, "path": request.url.path, "signed_in": KEY_COOKIE in request.cookies}
    response = HTMLResponse(_TEMPLATES.get_template(template).render(shared | values), status, _HEADERS)
    if status == HTTPStatus.UNAUTHORIZED:
        response.headers["WWW-Authenticate"] = "Bearer"
    elif warms:
        response.background = BackgroundTask(warm_helpers, request.app.state.service)
    return response


class PageRoute(APIRoute):
    """A route that answers errors with a page, and the lack of a key with the sign-in form."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_with_pages(request: Request) -> Response:
            try:
                return await handle(request)
            except (HTTPException, RequestValidationError, RequestError, JobGone, DatabaseUnavailable) as error:
                problem = as_problem(error, request)
            status = HTTPStatus(problem.status_code)
            if status == HTTPStatus.UNAUTHORIZED:
                return page(
                    request, "sign_in.html", status, then=str(request.url.replace(scheme="", netloc="")), refused=False
                )
            return page(request, "error.html", status, title=status.phrase, detail=problem.detail)

        return handle_with_pages
