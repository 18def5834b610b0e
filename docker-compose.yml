# docs/service.md has the steps. Passwords go in PGPASSWORD, so none needs escaping in a URL.
services:
  database:
    image: postgres:18
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_DB: rmstore
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      RMSTORE_SERVICE_PASSWORD: ${RMSTORE_SERVICE_PASSWORD:?set RMSTORE_SERVICE_PASSWORD in .env}
    volumes:
      - database:/var/lib/postgresql
      - ./docker/service-account.sql:/docker-entrypoint-initdb.d/service-account.sql:ro
    ports:
      - 127.0.0.1:${POSTGRES_PORT:-5432}:5432
    healthcheck:
      # Over TCP, since the image's first, temporary server listens only on its socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres, --dbname=rmstore]
      interval: 2s
      timeout: 3s
      retries: 60

  migration:
    build: .
    command: [db, upgrade]
    environment:
      RMSTORE_DATABASE_URL: postgresql://postgres@database/rmstore
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    depends_on:
      database:
        condition: service_healthy

  service:
    build: .
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      RMSTORE_DATABASE_URL: postgresql://service@database/rmstore
      PGPASSWORD: ${RMSTORE_SERVICE_PASSWORD:?set RMSTORE_SERVICE_PASSWORD in .env}
    volumes:
      - kernels:/var/cache/rmstore
    ports:
      - 127.0.0.1:${RMSTORE_PORT:-8000}:8000
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')
      interval: 10s
      timeout: 5s
      start_period: 3m
    depends_on:
      migration:
        condition: service_completed_successfully

volumes:
  database:
  kernels:
