from typing import Annotated

from fastapi import Query, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, large, needs, router
from app.trials import results
from app.trials.results import StatisticsQuery, TrialState, TrialStatistics

routes = router("Results")


@routes.get("/state", response_model=TrialState, **needs(Action.READ_STATE, 404))
def read_state(service: TheService, caller: Caller, trial: str) -> Response:
    """Counts, estimators and urn compositions by stratum and arm. The read is logged."""
    return large(results.read_state(service, caller, trial))


@routes.get("/statistics", response_model=TrialStatistics, **needs(Action.READ_RESULTS, 404))
def read_statistics(
    service: TheService, caller: Caller, trial: str, query: Annotated[StatisticsQuery, Query()]
) -> Response:
    """Wald statistics, overall and by stratum. It spends no alpha, and the read is logged."""
    return large(results.read_statistics(service, caller, trial, query))
