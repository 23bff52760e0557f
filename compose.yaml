services:
  ledger:
    build: .
    env_file: .env
    environment:
      DATABASE_URL: postgres://ledger:${POSTGRES_PASSWORD:?set it in .env}@postgres/ledger
      LEDGER_PUBLIC_URL: ${LEDGER_PUBLIC_URL:-http://localhost:8080}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["keys:/data"]
    depends_on:
      postgres: { condition: service_healthy }
    restart: unless-stopped
    stop_grace_period: 30s

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: ledger
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=ledger"]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  keys:
  database:
