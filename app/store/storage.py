"""The database with its master key, the definitions that were read from it, and the way to queue mail."""

import json
from dataclasses import dataclass, field

from sqlalchemy import Connection

from app.common.identity_provider import IdentityProvider
from app.common.mail import MailServer
from app.protocol.trial import Trial
from app.store import deliveries, trials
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
    mail_server: MailServer | None = field(default=None, kw_only=True)
    identity_provider: IdentityProvider | None = field(default=None, kw_only=True)
    public_url: str | None = field(default=None, kw_only=True)  # without a slash at its end

    @property
    def sends_mail(self) -> bool:
        return self.mail_server is not None

    def queue_mail(self, connection: Connection, to: str, subject: str, text: str) -> None:
        """Sent once the transaction commits. The words may hold a secret link, so they wait encrypted."""
        encrypted = self.master_key.encrypt(json.dumps({"subject": subject, "text": text}).encode())
        deliveries.add(connection, "email", to, deliveries.ACCOUNT, urgent=True, encrypted=encrypted)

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
