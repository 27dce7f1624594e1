FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/tvpfit && /opt/tvpfit/bin/pip install --no-cache-dir --constraint constraints.txt '.[sbml]'

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home tvpfit && install -d -o tvpfit -g tvpfit /var/cache/tvpfit
COPY --from=build /opt/tvpfit /opt/tvpfit
ENV PATH="/opt/tvpfit/bin:$PATH" TVPFIT_CACHE_DIR=/var/cache/tvpfit PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/tvpfit
EXPOSE 8000
CMD ["tvpfit", "api", "--host", "0.0.0.0"]
