"""A browser keeps its API key in a cookie that scripts and other sites cannot use."""

import re

from anyio import to_thread
from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from tvpfit_api.dependencies import KEY_COOKIE, TheService
from tvpfit_api.pages.rendering import PageRoute, page

router = APIRouter(route_class=PageRoute)

_OUR_PAGE = re.compile(r"(/new|/compare|/(jobs|batches)/[\w-]{1,64})(\?[\w=&%.+-]*)?", re.ASCII)


@router.get("/sign-in")
def sign_in_page(request: Request) -> Response:
    return page(request, "sign_in.html", then="/", refused=False)


@router.post("/sign-in")
async def sign_in(request: Request, service: TheService) -> Response:
    async with request.form(max_files=0, max_fields=2, max_part_size=1024) as form:
        key = str(form.get("key", "")).strip()
        then = str(form.get("then", ""))
    then = then if _OUR_PAGE.fullmatch(then) else "/"
    if not await to_thread.run_sync(service.keys.owner_of, key):
        return page(request, "sign_in.html", 401, then=then, refused=True)
    response = RedirectResponse(then, 303)
    # Behind a proxy that ends TLS, only the browser's Origin shows that the page is on https.
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(KEY_COOKIE, key, httponly=True, samesite="strict", secure=secure)
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    response = RedirectResponse("/", 303)
    response.delete_cookie(KEY_COOKIE, httponly=True, samesite="strict")
    return response
