"""The database with its master key, and the definitions that were read from it."""

from dataclasses import dataclass, field

from sqlalchemy import Connection

from app.protocol.trial import Trial
from app.store import trials
from app.store.database import Database
from app.store.master_key import MasterKey
from app.store.trials import TrialRow

# Parsed definitions are kept up to this weight. One counts 1,000 and its levels and sites.
_WEIGHT_KEPT = 250_000


@dataclass
class Storage:
    database: Database
    master_key: MasterKey
    _definitions: dict[str, Trial] = field(default_factory=dict)

    def definition(self, connection: Connection, row: TrialRow) -> Trial:
        if known := self._definitions.get(row.definition_digest):
            return known
        if sum(map(_weight, list(self._definitions.values()))) > _WEIGHT_KEPT:
            self._definitions.clear()
        stored_digest, document = trials.definition(connection, row.id)
        self._definitions[stored_digest] = trial = Trial.load(document)
        return trial


def _weight(trial: Trial) -> int:
    return 1000 + sum(len(variable.labels) for variable in trial.variables)
