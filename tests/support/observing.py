"""Reading a service's metrics and log."""

import json

from prometheus_client.parser import text_string_to_metric_families


def sample(admin, name, **labels):
    reply = admin.get("/metrics")
    assert reply.status_code == 200, reply.text
    samples = (found for family in text_string_to_metric_families(reply.text) for found in family.samples)
    return sum(found.value for found in samples if (found.name, found.labels) == (name, labels))


def log_of(server):
    """Every line but those that `serve` prints on standard output at its start must be JSON."""
    lines = server.output.partition(f"serving at {server.url}\n")[2].split("\n")[:-1]
    return [json.loads(line) for line in lines]
