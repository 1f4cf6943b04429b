from app.accounts.permissions import Action
from app.api.guard import needs, router
from app.simulation.planning import PlannedBoundaries, Power, PowerRequest, planned_boundaries, power_of
from app.spec.monitoring import Monitoring

routes = router("Planning", "/v1")


@routes.post("/boundaries", response_model_exclude_unset=True, **needs(Action.PLAN, 413))
def plan_boundaries(plan: Monitoring) -> PlannedBoundaries:
    """The boundaries of one comparison at the planned looks. For several, divide `alpha` by their number."""
    return planned_boundaries(plan)


@routes.post("/power", **needs(Action.PLAN, 413))
def plan_power(request: PowerRequest) -> Power:
    """Each comparison's power and the sample size that it needs, from large-sample theory."""
    return power_of(request)
