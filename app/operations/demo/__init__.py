"""Synthetic rehearsal trials, made through the same use cases as real ones."""

from app.accounts.permissions import Actor
from app.operations.demo.trials import Basket, Stroke
from app.operations.demo.unit import DemoToken, Unit
from app.store.tokens import Role
from app.trials.service import Service

_OFFICES: dict[Role, tuple[str, str]] = {
    "admin": ("Trial manager", "define trials, follow accrual, manage sites and tokens"),
    "statistician": ("Trial statistician", "watch the urns, take a look, close an arm, simulate"),
    "board": ("Monitoring board", "read the basket trial's two looks and their reports"),
    "auditor": ("Quality auditor", "read the log, follow a participant's history, verify"),
}


def stage(service: Service, operator: Actor) -> list[DemoToken]:
    """Fills an empty service, and gives the tokens to hand out."""
    unit = Unit(service, operator)
    staff = {role: unit.hire(name, role, invitation=work) for role, (name, work) in _OFFICES.items()}
    for trial in (Stroke, Basket):
        trial(unit, staff).play()
    return unit.sign_ins
