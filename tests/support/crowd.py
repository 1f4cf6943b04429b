"""Clients that enroll at once and send a request again until it is answered, as an integration should."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx

from tests.support.client import Caller, body
from tests.support.databases import sql
from tests.support.processes import eventually

CLIENTS = 6
MAX_EACH = 5000
MAX_SECONDS = 60


class Crowd:
    def __init__(self, trial):
        self.trial = trial
        self.answers = {}
        self.repeats = self.refusals = self.broken = 0
        self.stopping = threading.Event()
        self._deadline = time.monotonic() + MAX_SECONDS
        self._clients = []

    def progresses(self, by=20):
        goal = len(self.answers) + by
        eventually(lambda: self._is_well() and len(self.answers) >= goal, 40)

    def _is_well(self):
        return all(client.result() for client in self._clients if client.done())

    def _enroll_many(self, client, number):
        site = Caller(client, self.trial.site.token, self.trial.site.prefix)
        for count in range(MAX_EACH):
            if self.stopping.wait(0.005):
                break
            request = {"id": f"P{number}-{count}", "covariates": {"sex": "FM"[count % 2], "age": 50}}
            self.answers[request["id"]] = self._until_answered(site, "/participants", request)
            self._until_answered(
                site, "/outcomes", {"participant": request["id"], "value": OUTCOMES[count % 3]}
            )
        return True

    def _until_answered(self, site, path, request):
        while time.monotonic() < self._deadline:
            try:
                reply = site.post(path, request)
            except (httpx.NetworkError, httpx.RemoteProtocolError):
                self.broken += 1
            else:
                if reply.status_code != 503:
                    self.repeats += reply.status_code == 200
                    return body(reply, 200 if reply.status_code == 200 else 201)
                assert reply.headers["retry-after"]
                self.refusals += 1
            time.sleep(0.05)
        raise AssertionError("a request was never answered")

    def assert_nothing_lost(self):
        url, answers = self.trial.unit.service.database.url, self.answers
        assert sorted(answer["sequence"] for answer in answers.values()) == list(range(1, len(answers) + 1))
        stored = self.trial.statistician.everything("/participants", limit=1000)
        assert {row["id"]: (row["sequence"], row["arm"]) for row in stored} == {
            name: (answer["sequence"], answer["arm"]) for name, answer in answers.items()
        }
        counts = dict(
            sql(url, "SELECT type, count(*) FROM events WHERE log = %s GROUP BY 1", [self.trial.id])
        )
        assert counts["participant_randomized"] == counts["outcome_recorded"] == len(answers)
        self.trial.assert_verifies()


OUTCOMES = ("alive", "alive", "dead")


@contextmanager
def enrolling(unit, *urls):
    """A new trial under load. On leaving, what the clients were told is held against what is stored."""
    crowd = Crowd(unit.trial(sample_size=CLIENTS * MAX_EACH))
    clients = [
        httpx.Client(base_url=url, timeout=30, trust_env=False) for url in urls or [unit.client.base_url]
    ]
    with ThreadPoolExecutor(CLIENTS) as threads:
        crowd._clients = [
            threads.submit(crowd._enroll_many, clients[n % len(clients)], n) for n in range(CLIENTS)
        ]
        try:
            crowd.progresses()
            yield crowd
            crowd.progresses()
        except BaseException:
            crowd._deadline = 0
            raise
        finally:
            crowd.stopping.set()
    for client in clients:
        client.close()
    assert crowd._is_well()
    crowd.assert_nothing_lost()


def at_once(request, count):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(request, range(count)))


def assert_away(trial):
    """Each is refused well before the client's own patience ends."""
    for ask in (lambda: trial.try_enroll("refused"), lambda: trial.unit.client.get("/health")):
        reply = ask()
        assert (reply.status_code, reply.headers.get("retry-after")) == (503, "2")
        assert reply.elapsed.total_seconds() < 8


def assert_no_stale_connections(unit):
    """Three times as many requests as there are pooled connections, and none is sent again."""
    admin = unit.caller("admin")
    assert set(at_once(lambda _: admin.get("/tokens").status_code, 30)) == {200}
