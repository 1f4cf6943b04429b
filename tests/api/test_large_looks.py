"""A look's statistics are worked out before the trial's lock is taken, and stored compressed if they are large."""

from app.trials import looks
from tests.support.client import body
from tests.support.databases import sql

PLAN = {"looks": [1]}


def test_data_that_arrives_while_a_look_is_worked_out_is_in_it(unit, monkeypatch):
    trial, statistics_of, late = unit.trial(monitoring=PLAN), looks.statistics_of, ["P2"]
    trial.record(trial.enroll("P1")["id"], "alive")

    def while_enrolling(*given):
        while late:
            trial.enroll(late.pop())
        return statistics_of(*given)

    monkeypatch.setattr(looks, "statistics_of", while_enrolling)
    assert trial.look(1, reason="early")["statistics"]["enrolled"] == 2


def test_large_statistics_come_back_whole_and_damage_to_them_is_found(unit, monkeypatch):
    sites = ['{"stratum":{', '],"regression":', "東京", *(f"site {number}" for number in range(1000))]
    trial = unit.trial(monitoring=PLAN, sites=sites, strata=["site"])
    trial.record(trial.enroll("P1", "東京")["id"], "alive")
    frozen = trial.look(1, reason="early")["statistics"]
    assert frozen | {"rehearsal": False} == body(trial.board.get("/statistics"))
    trial.assert_verifies()
    url = unit.service.database.url
    assert sql(url, "SELECT left(statistics, 5) FROM looks WHERE trial = %s", [trial.id]) == [("zlib:",)]
    monkeypatch.setattr(looks.looks, "statistics", lambda *_: "zlib:AAAA")
    assert [problem["check"] for problem in trial.verification()["problems"]] == ["looks"]
