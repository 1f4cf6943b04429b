"""A monitored trial kept in memory, with a clock of its own, to make reports from."""

from datetime import UTC, datetime, timedelta
from inspect import signature

from app.accounts.permissions import Actor
from app.analysis.monitoring.look import analyse_look
from app.audit.payload import EVENT_TYPES
from app.audit.replay import Corrections, Replay
from app.protocol.timeline import Timeline
from app.protocol.trial import Trial
from app.reports.outcomes import LoggedOutcomes
from app.reports.sources import ClosedSource, OpenSource
from app.store.chain import Chain
from app.trials.closures import Closure
from app.trials.looks import Look
from app.trials.results import describe_state, statistics_of
from tests.support.client import definition

_ACTOR = Actor(None, "the statistician", "statistician")


class Story:
    """The looks do not follow corrections; the events do."""

    def __init__(self, **changes):
        defaults = {"id": "sepsis", "sample_size": 100, "strata": [], "monitoring": {"looks": [1]}}
        self.trial = Trial.parse(definition(**defaults | changes))
        self.now, self.chain = datetime(2026, 1, 5, tzinfo=UTC), Chain()
        self.replay = Replay(self.trial, Corrections(), analysed=True)
        self.events, self.analyses, self.looks, self.closures, self.enrolled = [], [], [], [], 0

    def wait(self, days):
        self.now += timedelta(days=days)

    def log(self, type, participant=None, **fields):
        kind = EVENT_TYPES[type]
        given = dict.fromkeys(signature(kind).parameters) | fields
        payload = kind(**given | ({"participant": participant} if participant else {}))
        self.events.append(payload.append_to(self.chain, self.now, _ACTOR.logged()))
        self.replay.apply(self.events[-1])

    def enroll(self, arm, outcome=None, site=None, covariates=None):
        self.enrolled += 1
        participant, covariates = f"P{self.enrolled}", covariates or {"sex": "F", "age": 50}
        values = covariates | {"site": site}
        stratifiers = (self.trial.variables[position] for position in self.trial.stratifiers)
        stratum = {found.name: found.labels[found.level_of(values[found.name])] for found in stratifiers}
        public = {"sequence": self.enrolled, "site": site, "covariates": covariates, "stratum": stratum}
        self.log("participant_randomized", participant, **public, manual=False, arm=arm, draws=[0.5, 0.5])
        if outcome is not None:
            self.log("outcome_recorded", participant, value=outcome)
        return participant

    def deaths(self, arm, dead, size, **more):
        for number in range(size):
            self.enroll(arm, "dead" if number < dead else "alive", **more)

    def close(self, arm, stratum, reason):
        self.log("arm_closed", arm=arm, stratum=stratum, reason=reason)
        self.closures.append(Closure(arm=arm, stratum=stratum, reason=reason, at=self.now, rehearsal=False))

    def look(self, reason=None):
        plan = self.trial.monitoring
        analysis = analyse_look(self.replay.data(), plan, earlier=self.analyses, final=False)
        look = Look(
            **vars(analysis),
            number=len(self.looks) + 1,
            at=self.now,
            planned_information=plan.looks[len(self.looks)],
            cutoff=self.chain.events,
            head=self.chain.head,
            reason=reason,
            statistics=statistics_of(self.replay.allocator, self.replay.data()),
            rehearsal=self.trial.rehearsal,
        )
        self.analyses.append(analysis)
        self.looks.append(look)
        return self

    def open(self):
        """Of the last look, or of the present if there is none."""
        look = self.looks[-1] if self.looks else None
        public = [event.model_copy(update={"sealed": None}) for event in self.events]
        names = ("number", "final", "at", "cutoff", "head", "information")
        present = (None, False, self.now, self.chain.events, self.chain.head, None)
        facts = [getattr(look, name) for name in names] if look else present
        return OpenSource(self.trial, *facts, public.__iter__, taken=look.at if look else self.now)

    def closed(self, rerandomization=None, mask=None):
        source = self.open()
        return ClosedSource(
            **vars(source) | {"events": self.events.__iter__},
            looks=self.looks,
            state=describe_state(self.replay.allocator),
            closures=self.closures,
            rerandomization=rerandomization,
            outcomes=LoggedOutcomes(self.trial, Timeline([]), self.events).results(source.taken, mask),
            mask=mask,
        )
