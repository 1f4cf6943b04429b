"""Minimization, which balances the arms within groups of patients over the whole trial."""

from collections.abc import Iterator
from functools import cached_property
from math import prod
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import ConfigDict, Field

from app.common.arrays import TIE, Array, Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.common.text import Choices, Name, require_distinct
from app.methods.allocator import choose
from app.methods.base import Method, State
from app.methods.parameters import factor_positions
from app.methods.predictability import MAX_ADVANTAGE, predictable, site_sees
from app.spec.patients import Patients

MAX_VIRTUAL_ARMS = 100
MAX_COUNTS = 500_000

Weight = Annotated[float, Field(ge=0, le=1e6)]


class Minimizer(Method):
    """A patient belongs to one group for each term of the imbalance, such as those of the same sex.

    The rule runs on virtual arms: an arm of ratio r is r of them.
    """

    factors: list[Name] | None = Field(
        None, description="Covariates with levels or cuts, or `site`. By default all such covariates"
    )
    factor_weights: dict[Name, Weight] = Field(
        {}, alias="weights", description="How much each factor counts, by name. 1 if left out"
    )
    measure: Literal["variance", "range"] = Field(
        "variance", description="How the spread of the arms' counts is measured"
    )
    p: float = Field(0.85, ge=0.5, le=1, description="The chance of the arm that leaves the least imbalance")

    model_config = ConfigDict(serialize_by_alias=True)  # `weights` is also the name of every method's formula

    family = "covariates"
    unequal_ratios = True

    @property
    def covariates_used(self) -> list[int]:
        return [at for at in self.positions if at not in self.spec.stratifiers]

    @cached_property
    def positions(self) -> list[int]:
        return factor_positions(self.spec, self.factors, need_levels=True)

    @cached_property
    def level_counts(self) -> list[int]:
        return [len(self.spec.variables[position].labels) for position in self.positions]

    @cached_property
    def real_arms(self) -> Ints:
        """The arm that each virtual arm stands for."""
        return np.arange(len(self.spec.arms)).repeat(self.spec.ratios)

    def group_counts(self) -> list[int]:
        """How many groups each term has."""
        return self.level_counts

    def groups(self, patients: Patients) -> Ints:
        """(terms, n), a new array: each patient's group within each term."""
        return patients.levels.take(self.positions, axis=0)

    def term_weights(self) -> list[float]:
        field, weights = "design.weights", [1.0] * len(self.positions)
        require_distinct(field, self.factor_weights)
        factors = Choices([self.spec.variables[position].name for position in self.positions])
        for name, weight in self.factor_weights.items():
            weights[factors.position(field, name)] = weight
        return weights

    @cached_property
    def relative_weights(self) -> Floats:
        """Scaled so that what counts as a tie does not depend on the weights' unit."""
        return np.asarray(np.divide(self.term_weights(), max(self.term_weights())))

    @cached_property
    def first_groups(self) -> Ints:
        """(terms, 1): where each term's groups begin among all groups."""
        return np.cumsum([0, *self.group_counts()[:-1]])[:, None]

    def check(self) -> None:
        super().check()
        if len(self.real_arms) > MAX_VIRTUAL_ARMS:
            raise InvalidInput(
                "arms", f"{self.method} needs ratios whose lowest terms sum to at most {MAX_VIRTUAL_ARMS}"
            )
        if sum(self.group_counts()) > (most := MAX_COUNTS // len(self.real_arms)):
            raise InvalidInput(
                "design.factors", f"give more than {most:,} groups to balance; use fewer factors or levels"
            )
        if not any(self.term_weights()):
            raise InvalidInput("design.weights", "are all 0, so nothing would be balanced")

    def predictability(self) -> str | None:
        if self.p > 0.95:
            return "Whoever knows the earlier patients can predict nearly every assignment. Lower design.p."
        if site_sees(self.spec, self.positions) and self.p - 1 / len(self.real_arms) > MAX_ADVANTAGE:
            advice = ", or take site out of design.factors" if len(self.spec.sites) > 1 else ""
            return predictable("it can tell which arm would balance them", f"Lower design.p{advice}.")
        return None

    def warnings(self) -> Iterator[str]:
        if self.p * len(self.real_arms) == 1:
            yield "At 0.5 this is complete randomization, which balances nothing. Raise design.p."
        if len(self.real_arms) > 2 * len(self.spec.arms) + 2:
            yield "Ratios with a large sum are balanced only loosely in small groups. Simplify them under arms."
        for position in self.spec.stratifiers:
            if position not in self.positions:
                name = self.spec.variables[position].name
                yield f"{name} is under strata, which this method does not balance. Add it to design.factors."

    @property
    def uses_spare_draw(self) -> bool:
        return not self.spec.equal_ratios

    def start(self, batch: int) -> dict[str, Array]:
        # Each later virtual arm's count less the first one's: these stay small, so ties stay exact.
        return {"leads": np.zeros((len(self.real_arms) - 1, sum(self.group_counts()), batch))}

    def weights(self, state: State, patients: Patients) -> Floats:
        open_arms = self._open(state, patients)
        chances = favouring_lowest(self._scores(state, self._cells(patients), open_arms), self.p, open_arms)
        if self.spec.equal_ratios:
            return chances
        return np.array([part.sum(0) for part in np.split(chances, self.spec.ratios.cumsum()[:-1])])

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        cells, open_arms = self._cells(patients), self._open(state, patients)
        if spare is not None:
            arm = self._virtual_arm(self._scores(state, cells, open_arms), open_arms, arm, spare)
        gained = (arm == np.arange(len(self.real_arms))[:, None]).astype(float)
        if open_arms is not None:
            # A closed arm keeps pace with the open ones, or it would catch up in the strata where it is open.
            gained = np.where(open_arms, gained, (gained * open_arms).sum(0) / open_arms.sum(0))
        leads = state["leads"].reshape(len(gained) - 1, -1)
        for lead, step in zip(leads, gained[1:] - gained[0], strict=True):
            np.add.at(lead, cells.ravel(), step[None].repeat(len(cells), 0).ravel())

    def _cells(self, patients: Patients) -> Ints:
        """(terms, n): the patients' positions in a flattened (groups, batch) array."""
        cells = self.groups(patients)
        cells += self.first_groups
        cells *= patients.batch
        cells += patients.trial
        return cells

    def _open(self, state: State, patients: Patients) -> Flags | None:
        if (open_arms := state.open_for(patients)) is None:
            return None
        # A stratum with no open arm enrolls nobody, but a batch still computes its column.
        return np.asarray((open_arms | ~open_arms.any(0))[self.real_arms])

    def _scores(self, state: State, cells: Ints, open_arms: Flags | None) -> Floats:
        """(virtual arms, n), in the order of the imbalance that each would leave."""
        leads = state["leads"].reshape(len(self.real_arms) - 1, -1).take(cells, axis=1)
        if self.measure == "range":
            return self.relative_weights @ ranges_after(_after_zero(leads), open_arms)
        # One more patient raises a variance by an amount that is linear in the arm's count.
        return _after_zero(self.relative_weights @ leads)

    def _virtual_arm(self, scores: Floats, open_arms: Flags | None, arm: Ints, spare: Floats) -> Ints:
        """Drawn by its chance given the real arm. A manual assignment takes the one that balances best."""
        own = self.real_arms[:, None] == arm
        chances = favouring_lowest(scores, self.p, open_arms) * own
        total = chances.sum(0)
        drawn, manual = choose(chances, spare * total), (spare == 0) | (total == 0)
        return np.where(manual, np.where(own, scores, np.inf).argmin(0), drawn) if manual.any() else drawn


class Minimization(Minimizer):
    """Favours the arm that best balances the patient's own level of each factor, over the whole trial.

    An arm's imbalance is the sum over factors of weight × measure(the arms' counts at the patient's level,
    if the patient joined that arm). The arm with the least has probability `p` and the others share the
    rest; ties are broken at random. With unequal ratios the rule runs on equal virtual arms, as many for
    each arm as its ratio, so that the ratio holds at every place in the queue. Where an arm is closed it is
    counted as keeping pace with the open arms, so it takes no extra patients elsewhere.
    """

    method: Literal["minimization"]

    source = "Taves (1974); Pocock and Simon (1975); Kuznetsova and Tymofyeyev (2012) for unequal ratios"
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"factors": ["site", "age"], "weights": {"age": 0.3}, "measure": "range", "p": 1},
    ]


class HuHu(Minimizer):
    """Minimization that also balances the whole trial and each combination of the factors' levels.

    The imbalance of `minimization` gains two terms: all patients, and those who share every factor's level
    with this one.
    """

    method: Literal["hu_hu"]
    overall_weight: Weight = Field(1, description="How much the imbalance among all patients counts")
    stratum_weight: Weight = Field(1, description="The same among patients who share every factor's level")

    source = "Hu and Hu (2012)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"factors": ["sex", "site"], "overall_weight": 0, "stratum_weight": 2, "measure": "range"},
    ]

    def group_counts(self) -> list[int]:
        return [*self.level_counts, 1, prod(self.level_counts)]

    def groups(self, patients: Patients) -> Ints:
        groups = np.zeros((len(self.positions) + 2, len(patients)), dtype=np.intp)
        for term, (position, count) in enumerate(zip(self.positions, self.level_counts, strict=True)):
            groups[term] = patients.levels[position]
            groups[-1] *= count
            groups[-1] += groups[term]
        return groups

    def term_weights(self) -> list[float]:
        return [*super().term_weights(), self.overall_weight, self.stratum_weight]


def _after_zero(leads: Floats) -> Floats:
    """Puts back the first virtual arm, whose lead over itself is 0."""
    return np.concatenate([np.zeros((1, *leads.shape[1:])), leads])


def ranges_after(counts: Floats, open_arms: Flags | None) -> Floats:
    """From counts (arms, groups, n), each group's range over the open arms if that arm got the patient."""
    for_top = for_bottom = counts
    if open_arms is not None:
        for_top, for_bottom = (np.where(open_arms[:, None], counts, far) for far in (-np.inf, np.inf))
    bottom = for_bottom.min(0)
    alone = for_bottom == bottom
    alone &= alone.sum(0) == 1
    # Only an arm that is alone at the bottom raises it, and no further than the next arm.
    next_lowest = np.where(alone, np.inf, for_bottom).min(0)
    after = counts + 1
    return np.asarray(
        np.maximum(for_top.max(0), after) - np.where(alone, np.minimum(after, next_lowest), bottom)
    )


def favouring_lowest(scores: Floats, chance: float, open_arms: Flags | None) -> Floats:
    """(arms, n): `chance` for the open arm with the lowest score and the rest evenly, averaged over ties."""
    other: float | Floats = (1 - chance) / (len(scores) - 1)
    if open_arms is not None:
        scores = np.where(open_arms, scores, np.inf)
        other = (1 - chance) / np.maximum(open_arms.sum(0) - 1, 1)
    lowest = (scores <= scores.min(0) + TIE).astype(float)
    lowest *= (chance - other) / lowest.sum(0)
    lowest += other
    return np.asarray(lowest if open_arms is None else lowest * open_arms)
