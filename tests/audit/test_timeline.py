import random
from datetime import UTC, datetime, timedelta

import pytest

from app.accounts.permissions import Action, Actor
from app.audit.events import ArmClosed, SiteAdded, StatusChanged, TrialCreated, TrialOpened
from app.audit.payload import timeline_of
from app.audit.replay import Corrections, Replay
from app.protocol.trial import Trial
from app.store import events
from app.store.chain import Chain
from tests.support.client import body, definition

START = datetime(2026, 3, 1, tzinfo=UTC)
TRIAL = Trial.parse(definition(arms=["a", "b", "c"], sites=["paris", "oslo"], strata=["site"]))
PARIS, OSLO, LYON = ({"site": site} for site in ("paris", "oslo", "lyon"))


def closed(arm, stratum):
    return ArmClosed(arm=arm, stratum=stratum, reason="advice")


def log_of(*later):
    """Event n is n days after the start. The trial opens at event 2."""
    versions = {"software_version": "0", "method_version": 1, "draw_version": 1}
    opened = TrialOpened(definition=TRIAL.document(), key_commitment="key", reason=None, **versions)
    payloads, chain = [TrialCreated(definition=TRIAL.document()), opened, *later], Chain()
    return [one.append_to(chain, START + timedelta(days=day), {}) for day, one in enumerate(payloads, 1)]


STORY = log_of(
    closed("c", PARIS),
    StatusChanged(status="paused", previous_status="open", reason=None),
    SiteAdded(site="lyon"),
    closed("b", PARIS),
    closed(None, PARIS),  # it had stopped already, with one arm left
    closed("c", None),
)


@pytest.mark.parametrize(
    ("event", "status", "sites", "paris", "oslo", "period"),
    [
        (1, "draft", 2, "abc", "abc", 1),
        (2, "open", 2, "abc", "abc", 1),
        (3, "open", 2, "ab", "abc", 2),
        (4, "paused", 2, "ab", "abc", 2),
        (5, "paused", 3, "ab", "abc", 2),
        (6, "paused", 3, "", "abc", 3),
        (7, "paused", 3, "", "abc", 3),
        (8, "paused", 3, "", "ab", 4),
        (99, "paused", 3, "", "ab", 4),
    ],
)
def test_what_held_at_an_event_and_at_its_time(event, status, sites, paris, oslo, period):
    timeline = timeline_of(STORY)
    phase = timeline.at_event(event)
    assert (phase.status, len(phase.trial.sites), phase.period) == (status, sites, period)
    assert (phase.arms_on_offer(PARIS), phase.arms_on_offer(OSLO)) == (list(paris), list(oslo))
    assert timeline.at_time(START + timedelta(days=event)) is phase
    assert timeline.at_time(START + timedelta(days=event + 1, microseconds=-1)) is phase


def test_before_the_first_event_the_trial_is_a_draft():
    assert timeline_of(STORY).at_time(START - timedelta(days=999)).status == "draft"


def test_an_arm_that_is_closed_everywhere_is_closed_at_a_later_site():
    phase = timeline_of(log_of(closed("c", None), SiteAdded(site="lyon"))).at_event(4)
    assert (phase.open_arms(LYON), phase.period) == (["a", "b"], 2)


def test_without_the_sealed_parts_it_does_not_guess_the_arms():
    phase = timeline_of(event.model_copy(update={"sealed": None}) for event in STORY).at_event(8)
    assert phase.status == "paused"
    with pytest.raises(AttributeError):
        phase.open_arms(PARIS)


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_the_state_that_the_method_draws_from(seed):
    rng = random.Random(seed)
    log = log_of(*(closed(rng.choice([*"aabbcc", None]), rng.choice([PARIS, OSLO, None])) for _ in range(4)))
    timeline, replay = timeline_of(log), Replay(TRIAL, Corrections())
    offered, period = [[True] * 3] * 2, 1
    for event in log[2:]:
        cells, phase = replay.run([event]).allocator.state.open[..., 0].T, timeline.at_event(event.number)
        assert [[arm in phase.open_arms(one) for arm in "abc"] for one in (PARIS, OSLO)] == cells.tolist()
        before, offered = offered, (cells & (cells.sum(1, keepdims=True) >= 2)).tolist()
        period += before != offered
        assert phase.period == period


def test_a_live_trial_reads_only_the_events_that_shape_it(unit, monkeypatch):
    trial = unit.trial(arms=["a", "b", "c"])
    trial.record(trial.enroll("P1")["id"], "alive")
    body(trial.try_close("c"), 201)
    read, stream = [], events.stream
    monkeypatch.setattr(
        events, "stream", lambda *given: (read.append(one.type) or one for one in stream(*given))
    )
    with unit.service.reading(Actor(None, "test", "statistician"), Action.MONITOR, trial.id) as view:
        timeline = view.timeline()
    assert read == ["trial_created", "trial_opened", "arm_closed"]
    assert [timeline.at_event(event).arms_on_offer({"sex": "F"}) for event in (4, 5)] == [
        list("abc"),
        list("ab"),
    ]
