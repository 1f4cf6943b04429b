"""Competing requests against two real worker processes."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import body
from tests.support.databases import new_database
from tests.support.processes import MASTER_KEY, eventually, serving, unit_of


@pytest.fixture(scope="module")
def unit(service):
    url = new_database(service.database.url)
    with (
        serving("--workers", 2, database_url=url, master_key=MASTER_KEY) as server,
        unit_of(server, url) as unit,
    ):
        eventually(lambda: server.output.count("is ready") == 2)
        yield unit


def at_once(request, count):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(request, range(count)))


def test_the_same_request_twenty_times_is_one_assignment(unit):
    trial = unit.trial()
    replies = at_once(lambda _: trial.try_enroll("P1"), 20)
    assert sorted(reply.status_code for reply in replies) == [200] * 19 + [201]
    assert len({reply.text for reply in replies}) == 1
    assert len(trial.events(type="participant_randomized")) == 1


def test_a_burst_is_served_in_turn_each_from_the_state_before(unit):
    trial = unit.trial(strata=[], design={"method": "permuted_blocks", "block_sizes": [100]})
    answers = at_once(lambda number: trial.enroll(f"P{number}"), 100)
    assert sorted(answer["sequence"] for answer in answers) == list(range(1, 101))
    arms = {answer["id"]: answer["arm"] for answer in answers}
    places = {"control": 50, "treatment": 50}
    for event in trial.events(type="participant_randomized"):
        left = sum(places.values())
        assert event["sealed"]["probabilities"] == pytest.approx({arm: n / left for arm, n in places.items()})
        places[arms[event["participant"]]] -= 1
    assert places == {"control": 0, "treatment": 0}


def test_a_burst_stops_at_the_sample_size(unit):
    trial = unit.trial(sample_size=5)
    replies = at_once(lambda number: trial.try_enroll(f"P{number}"), 20)
    assert sorted(reply.status_code for reply in replies) == [201] * 5 + [409] * 15
    assert body(trial.admin.get())["enrolled"] == 5
