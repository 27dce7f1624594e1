"""Pages for people: templates and plain scripts, with no build step. The scripts act through the `/v1` routes."""

from pathlib import Path

from fastapi import FastAPI
from starlette.staticfiles import StaticFiles

from tvpfit_api.pages import form, jobs, sign_in


def add_pages(app: FastAPI) -> None:
    for router in (jobs.router, form.router, form.helpers, sign_in.router):
        app.include_router(router, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
