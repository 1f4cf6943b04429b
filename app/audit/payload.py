"""What every event type has in common: how it is registered, written to a log and read back."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from datetime import datetime, tzinfo
from typing import Annotated, Any, ClassVar, Self, TypeVar, dataclass_transform, get_args

from sqlalchemy import Connection

from app.common.times import now, timestamp
from app.protocol.timeline import UNDEFINED, Phase, Timeline
from app.store import events
from app.store.chain import ID_PLACES, Chain, Document, Event

T = TypeVar("T")
Public = Annotated[T, "public"]  # a field is sealed unless it is marked so
EVENT_TYPES: dict[str, type["Payload"]] = {}


@dataclass_transform(kw_only_default=True, eq_default=False)
class Payload:
    """An event's own fields, in the order in which they are stored. A subclass with a name is registered."""

    type_name: ClassVar[str]
    label: ClassVar[str]
    public_fields: ClassVar[list[str]]
    sealed_fields: ClassVar[list[str]]
    template: ClassVar[str]  # the sentence, unless `sentence` is overridden
    allowed_after_lock: ClassVar[bool] = False
    steers_allocation: ClassVar[bool] = False  # replay must apply it
    notable: ClassVar[bool] = False  # stands out in the console

    def __init_subclass__(cls, name: str = "", label: str = "") -> None:
        own = [
            one
            for one in fields(dataclass(cls, kw_only=True, eq=False, repr=False))  # type: ignore[arg-type]
            if one.name != "participant"  # stored beside the two parts
        ]
        cls.public_fields = [one.name for one in own if "public" in get_args(one.type)]
        cls.sealed_fields = [one.name for one in own if one.name not in cls.public_fields]
        if name:
            if EVENT_TYPES.setdefault(name, cls) is not cls:
                raise TypeError(f"the event type {name} is defined twice")
            cls.type_name, cls.label = name, label

    @classmethod
    def read(cls, event: Event) -> Self:
        """Not validated. Using a field that is sealed from the reader, or lost, raises AttributeError."""
        payload = cls.__new__(cls)
        values = vars(payload)
        values["participant"] = event.participant
        for names, part in ((cls.public_fields, event.data), (cls.sealed_fields, event.sealed)):
            if isinstance(part, dict):
                values.update({name: part[name] for name in names if name in part})
        return payload

    def disclosed(self, name: str) -> Any:
        """A sealed field, or None if the reader may not see it."""
        return vars(self).get(name)

    def omitted(self) -> Iterable[str]:
        """The fields that this event does not store."""
        return ()

    def ids(self) -> list[str]:
        """The participants that it names."""
        named = (vars(self).get(place.rpartition(".")[2]) for place in ID_PLACES)
        return [participant for participant in named if participant is not None]

    def sentence(self) -> str:
        """Without its full stop. It must do without the sealed part."""
        return self.template.format_map(vars(self))

    def local_sentence(self, zone: tzinfo) -> str:
        """Overridden where the sentence names a time."""
        return self.sentence()

    def heading(self) -> tuple[str, bool]:
        """This event's label, and whether it is notable."""
        return self.label, self.notable

    def append_to(self, chain: Chain, at: datetime, actor: Document) -> Event:
        values, omitted = vars(self), self.omitted()
        data, sealed = (
            {name: values[name] for name in names if name not in omitted}
            for names in (self.public_fields, self.sealed_fields)
        )
        return chain.extend(self.type_name, timestamp(at), actor, values.get("participant"), data, sealed)


class ParticipantEvent(Payload):
    participant: str


class TimelineEvent(Payload):
    """It changes what holds in the trial."""

    def advance(self, phase: Phase) -> Phase:
        raise NotImplementedError

    def phase_after(self, phase: Phase, event: Event) -> Phase:
        return replace(self.advance(phase), event=event.number, since=event.at)


class ServiceEvent(Payload):
    """It belongs to the service's log."""

    in_trial_logs: ClassVar[bool] = False  # it can also be written to a trial's

    def record(self, connection: Connection, chain: Chain, actor: Document) -> None:
        """`chain` comes from `lock_service_log`."""
        events.append(connection, events.SERVICE_LOG, [self.append_to(chain, now(), actor)])


def payload_of(event: Event) -> Payload:
    """An event of an unknown type has no fields and no traits."""
    return EVENT_TYPES[event.type].read(event) if event.type in EVENT_TYPES else Payload()


def timeline_of(log: Iterable[Event]) -> Timeline:
    """Only the log's `TimelineEvent`s are needed. The arms and the period need their sealed parts."""
    phases = [UNDEFINED]
    for event in log:
        if isinstance(payload := payload_of(event), TimelineEvent):
            phases.append(payload.phase_after(phases[-1], event))
    return Timeline(phases[1:])
