# docs/operations.md has the steps: two passwords in .env, a first API key, then `docker compose up -d`.
# It needs Compose 2.24 or later, for an env_file that may be missing.
name: tvpfit

x-tvpfit: &tvpfit
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # For any other TVPFIT_* setting.
  env_file: [{ path: .env, required: false }]
  environment:
    TVPFIT_DATABASE_URL: postgresql://tvpfit:${POSTGRES_PASSWORD:?set it in .env}@postgres/tvpfit
    TVPFIT_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  depends_on:
    migrate: { condition: service_completed_successfully }
    redis: { condition: service_healthy }
  restart: unless-stopped

services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: tvpfit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP: while it sets itself up, the image runs a server on the socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tvpfit]
      interval: 5s
      retries: 12
    restart: unless-stopped

  redis:
    image: redis:7
    # It keeps nothing on disk: the workers send again whatever it loses.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      retries: 12
    restart: unless-stopped

  migrate:
    <<: *tvpfit
    command: tvpfit migrate
    depends_on:
      postgres: { condition: service_healthy }
    restart: "no"

  api:
    <<: *tvpfit
    command: tvpfit api --host 0.0.0.0
    ports: ["${PUBLISH:-127.0.0.1:8000}:8000"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/health/ready', timeout=8)"]
      interval: 10s
      timeout: 10s
      start_period: 20s

  worker:
    <<: *tvpfit
    command: tvpfit worker --concurrency ${CONCURRENCY:-2}
    volumes: ["compiled:/var/cache/tvpfit"]
    stop_grace_period: 20s
    healthcheck:
      test: [CMD, tvpfit, worker, --check]
      interval: 30s
      timeout: 20s
      # The first start compiles the numerical code.
      start_period: 5m

volumes:
  database:
  compiled:
