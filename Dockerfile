FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/urnwise
WORKDIR /source
COPY requirements/runtime.txt requirements/
RUN /opt/urnwise/bin/pip install --no-cache-dir --no-deps -r requirements/runtime.txt
COPY pyproject.toml README.md LICENSE ./
COPY app app
COPY migrations migrations
COPY examples examples
RUN /opt/urnwise/bin/pip install --no-cache-dir --no-deps . && /opt/urnwise/bin/pip check

FROM python:3.11-slim-bookworm
# For names in any script in the board's PDF reports.
RUN apt-get update && apt-get install -y --no-install-recommends fonts-liberation fonts-noto-core fonts-noto-cjk \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --user-group --create-home urnwise \
    && install -d -o urnwise -g urnwise -m 0700 /var/lib/urnwise
COPY --from=build /opt/urnwise /opt/urnwise
ENV PATH=/opt/urnwise/bin:$PATH PYTHONUNBUFFERED=1 URNWISE_DATA_DIR=/var/lib/urnwise
USER 10001:10001
WORKDIR /home/urnwise
# Holds the master key, and the database too unless URNWISE_DATABASE_URL is set.
VOLUME /var/lib/urnwise
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=4); c.request('GET', '/health'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["urnwise", "serve", "--host", "0.0.0.0", "--port", "8000"]
