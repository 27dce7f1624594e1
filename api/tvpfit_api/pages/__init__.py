"""Pages for people: templates and plain scripts, with no build step. The scripts act through the `/v1` routes."""

from fastapi import FastAPI
from starlette.staticfiles import StaticFiles

from tvpfit_api.pages import batches, compare, form, jobs, report, sign_in


def add_pages(app: FastAPI) -> None:
    for router in (
        jobs.router,
        report.router,
        batches.router,
        compare.router,
        form.router,
        form.helpers,
        sign_in.router,
    ):
        app.include_router(router, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("tvpfit_api.pages", "static"), ("tvpfit.export", "static")]))
