# Put POSTGRES_PASSWORD in a file named .env beside this one, then: docker compose up --detach
services:
  urnwise:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 60s
    depends_on:
      migrate:
        condition: service_completed_successfully
    environment:
      # The runtime role, which cannot alter the record. This container never gets the owner's password.
      URNWISE_DATABASE_URL: postgresql://urnwise_service@database/urnwise
      PGPASSFILE: /var/lib/urnwise/pgpass
      URNWISE_MASTER_KEY: ${URNWISE_MASTER_KEY:-}
      URNWISE_PUBLIC_URL: ${URNWISE_PUBLIC_URL:-}
      URNWISE_SMTP_URL: ${URNWISE_SMTP_URL:-}
      URNWISE_MAIL_FROM: ${URNWISE_MAIL_FROM:-}
      # Where a TLS proxy's requests come from, so that cookies are marked Secure.
      FORWARDED_ALLOW_IPS: ${FORWARDED_ALLOW_IPS:-127.0.0.1}
    ports:
      - "127.0.0.1:${URNWISE_PORT:-8000}:8000"
    volumes:
      # Holds the master key unless URNWISE_MASTER_KEY is set. Back it up with the database.
      - data:/var/lib/urnwise
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  # Runs as the owner before each start, and then exits. It makes the runtime role and its password.
  migrate:
    build: .
    command: [urnwise, migrate, --runtime-role, urnwise_service, --password-file, /var/lib/urnwise/pgpass]
    depends_on:
      database:
        condition: service_healthy
    environment:
      URNWISE_DATABASE_URL: postgresql://urnwise@database/urnwise
      # Outside the URL, the password needs no escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in .env}
      URNWISE_MASTER_KEY: ${URNWISE_MASTER_KEY:-} # for a restore, which also needs the owner
    volumes:
      - data:/var/lib/urnwise
    healthcheck:
      disable: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  database:
    image: postgres:18-bookworm
    restart: unless-stopped
    stop_grace_period: 60s
    shm_size: 256mb
    # An error message can quote a participant's data, so only the server's own events are logged.
    command:
      - postgres
      - --log_min_messages=log
      - --log_min_error_statement=panic
      - --log_error_verbosity=terse
    environment:
      POSTGRES_USER: urnwise
      POSTGRES_DB: urnwise
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in .env}
      POSTGRES_INITDB_ARGS: --data-checksums --encoding=UTF8 --locale=C
    volumes:
      - database:/var/lib/postgresql
    healthcheck:
      # Over TCP, because the image's temporary first-start server answers on the socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=urnwise]
      interval: 5s
      timeout: 5s
      retries: 24

volumes:
  data:
  database:
