FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/tvpfit && /opt/tvpfit/bin/pip install --no-cache-dir --constraint constraints.txt '.[sbml]'

FROM python:3.11-slim
# libsbml links against libexpat, which the slim image lacks. Debian keeps no older versions, so it is not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home tvpfit \
    && install -d -o tvpfit -g tvpfit /var/cache/tvpfit
COPY --from=build /opt/tvpfit /opt/tvpfit
ENV PATH="/opt/tvpfit/bin:$PATH" TVPFIT_CACHE_DIR=/var/cache/tvpfit PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/tvpfit
# Every compiled dependency, so that a missing system library fails the build, and not a user's job.
RUN python -c "import contourpy, fontTools.misc.bezierTools, httptools, kiwisolver, libsbml, \
    llvmlite.binding, markupsafe._speedups, matplotlib.backends.backend_agg, numba, numpy, PIL.Image, psutil, \
    psycopg, psycopg_binary, pydantic_core, python_calamine, scipy.io, scipy.stats, sqlalchemy, sqlite3, ssl, \
    uvloop, watchfiles, wcwidth, websockets.speedups, yaml.cyaml"
EXPOSE 8000
CMD ["tvpfit", "api", "--host", "0.0.0.0"]
