"""The trial definition that users write."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.analysis.monitoring.boundaries import raised_bounds_warning
from app.common.errors import InvalidInput, quoted
from app.common.text import Title, looks_like_list
from app.methods.base import Method
from app.methods.registry import Design
from app.spec.monitoring import Monitoring
from app.spec.trial import SITE, TrialSpec

TrialId = Annotated[
    str,
    Field(pattern=r"^[a-z0-9][a-z0-9-]*$", max_length=64, description="Lower-case letters, digits, hyphens"),
]
# Fewer patients than this per arm and stratum leave most strata unbalanced and their statistics absent.
_THIN_CELL = 5


class Trial(TrialSpec):
    id: TrialId
    title: Title | None = None
    blinding: Literal["open", "double"] = Field(
        "open", description="With `double`, sites get a code and no arm"
    )
    rehearsal: bool = Field(False, description="A practice trial, marked as one wherever it shows")
    design: Design
    monitoring: Monitoring | None = None

    @model_validator(mode="after")
    def _check_trial(self) -> Self:
        if not self.method.can_be_blinded and self.blinding == "double":
            raise InvalidInput(
                "blinding",
                f"{self.design.method} cannot be blinded: each arm follows from the outcome before it",
            )
        if self.monitoring:
            if "statistic" not in self.monitoring.model_fields_set and self._suits_arcsine(self.monitoring):
                # The default depends on the whole definition, which exists only now.
                vars(self)["monitoring"] = self.monitoring.model_copy(update={"statistic": "arcsine"})
            self.monitoring.check(self)
        return self

    def _suits_arcsine(self, plan: Monitoring) -> bool:
        """It takes each stratum's patients as they are, which is not safe where covariates steered the allocation."""
        plain = not (plan.margin or self.method.adjusted_for) and self.group_count == self.stratum_count
        return plain and plan.scope == "strata" and "arcsine" in self.outcome.statistics

    @cached_property
    def method(self) -> Method:
        """The design, bound to this trial."""
        return self.design.bind(self)

    def document(self) -> dict[str, Any]:
        """The definition as JSON with its defaults filled in, so that a later default cannot change it."""
        document = self.model_dump(mode="json", exclude_none=True)
        document["design"] = self.method.model_dump(mode="json", exclude_none=True)
        document["monitoring"] = self.monitoring and self.monitoring.document()
        return {"id": self.id, "title": self.title} | document

    @property
    def monitors_sites(self) -> bool:
        by_stratum = self.monitoring is not None and self.monitoring.scope == "strata"
        return by_stratum and SITE in self.stratum_labels[0]

    def with_sites(self, added: list[str]) -> "Trial":
        return Trial.load(self.document() | {"sites": [*self.sites, *added]})

    def warnings(self) -> list[str]:
        found = [*self.method.warnings(), *self.outcome.warnings()]
        if self.blinding == "open" and (predictability := self.method.predictability()):
            found.insert(0, predictability)
        for variable in self.variables:
            names = variable.levels or []
            # Where every one of several names has a comma, that is how they are written.
            if (lists := list(filter(looks_like_list, names))) and (
                len(lists) < len(names) or len(names) == 1
            ):
                found.append(
                    f"{quoted(lists[0])} counts as one value of {quoted(variable.name)}. "
                    "If it stands for several, list them separately."
                )
        if self.stratum_count > 1 and self.sample_size < _THIN_CELL * len(self.arms) * self.stratum_count:
            found.append(
                f"{self.stratum_count:,} strata are more than {self.sample_size:,} patients can fill: fewer than "
                f"{_THIN_CELL} per arm and stratum on average. Use fewer strata or a larger sample_size."
            )
        if self.monitoring and (
            raised := raised_bounds_warning(self.monitoring, self.monitoring.level(self))
        ):
            found.append(raised)
        if self.monitoring and self.monitoring.nominal_alpha is None:
            found.append(
                "The monitoring plan is not calibrated: in a small or adaptive trial the true error rate can be over "
                "twice alpha. A statistician can apply a calibration to the draft, which sets monitoring.nominal_alpha."
            )
        return found
