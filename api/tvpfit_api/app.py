"""The application, put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from tvpfit.version import __version__
from tvpfit_api.gate import Gate
from tvpfit_api.openapi import complete_openapi
from tvpfit_api.pages import add_pages
from tvpfit_api.problems import answer_errors_as_problems
from tvpfit_api.routes import batches, documents, exports, jobs, models, monitoring, submit, tables
from tvpfit_api.service import Service
from tvpfit_api.webhooks import Courier
from tvpfit_store.settings import Settings

_DESCRIPTION = """
Recover what changes with time and cannot be measured, from noisy measurements of a system whose differential
equations are known.

Submit a job, wait for it, and fetch its result. To try it, open **POST /v1/jobs** and press **Execute**, then give the
reply's `id` to **GET /v1/jobs/{id}/result**.
"""


def create_app(settings: Settings) -> FastAPI:
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(service.waiters.watch())]
        if settings.webhook_hosts:
            tasks.append(asyncio.create_task(Courier(service).run()))
        yield
        for task in tasks:
            task.cancel()
        service.database.close()

    app = FastAPIOffline(
        title="tvpfit",
        version=__version__,
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        # With no validator, the page asks no other host for anything.
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )
    app.state.service = service
    app.add_middleware(Gate, body_mb=settings.limits.body_mb)
    answer_errors_as_problems(app)
    for module in (submit, jobs, batches, documents, exports, tables, models, monitoring):
        app.include_router(module.router)
    add_pages(app)
    complete_openapi(app)
    return app
