"""Where each role can go. A link shows if its action is allowed; the use cases do the refusing."""

from typing import NamedTuple

from app.accounts.permissions import Action, Actor


class Place(NamedTuple):
    label: str
    path: str
    action: Action


SERVICE_PLACES = [
    Place("Trials", "/trials", Action.READ_TRIALS),
    Place("Simulations", "/jobs", Action.SIMULATE),
    Place("Tokens", "/tokens", Action.MANAGE_TOKENS),
    Place("Service log", "/log", Action.READ_SERVICE_LOG),
]
# Under /trials/{trial}/. A role lands on the first that it may open.
TRIAL_PLACES = [
    Place("Overview", "overview", Action.MANAGE_TRIALS),
    Place("Randomize", "randomize", Action.RANDOMIZE),
    Place("Look up", "lookup", Action.DISPENSE),
    Place("Live state", "state", Action.READ_STATE),
    Place("Looks", "looks", Action.READ_RESULTS),
    Place("Closures", "closures", Action.MONITOR),
    Place("Participants", "participants", Action.READ_PARTICIPANTS),
    Place("Outcomes due", "due", Action.RECORD),
    Place("Upload outcomes", "upload", Action.RECORD),
    Place("Audit log", "audit", Action.READ_LOG),
    Place("Verify", "verify", Action.READ_LOG),
    Place("Open reports", "reports", Action.READ_OPEN_REPORT),
    Place("Definition", "definition", Action.READ_TRIALS),
]


def places_for(actor: Actor, places: list[Place]) -> list[Place]:
    allowed = [place for place in places if actor.may(place.action)]
    # The list of looks links to both editions already.
    return [place for place in allowed if not (place.path == "reports" and actor.may(Action.READ_RESULTS))]
