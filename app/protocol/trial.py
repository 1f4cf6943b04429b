"""The trial definition that users write."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.common.errors import InvalidInput, quoted
from app.common.text import Choices, Name, Title, fold, looks_like_list, require_distinct
from app.common.times import TimeZone, zone_named
from app.methods.base import Method
from app.methods.registry import Design
from app.outcomes.analysis_plan import AnalysisPlan
from app.outcomes.base import OutcomeType
from app.outcomes.registry import Outcome
from app.protocol import conduct
from app.protocol.conduct import EligibilityQuestion, SiteSettings
from app.protocol.plan_warnings import analysis_warnings, error_rate_warnings, plan_warnings
from app.spec.covariates import MAX_LEVELS
from app.spec.monitoring import Monitoring
from app.spec.trial import SITE, TrialSpec

MAX_SECONDARY_OUTCOMES = 20
TrialId = Annotated[
    str,
    Field(pattern=r"^[a-z0-9][a-z0-9-]*$", max_length=64, description="Lower-case letters, digits, hyphens"),
]
# Fewer patients than this per arm and stratum leave most strata unbalanced and their statistics absent.
_THIN_CELL = 5


@contextmanager
def _blamed_on(parent: str, child: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise (error.under(parent) if error.faults[0].field.startswith(child) else error) from None


@contextmanager
def _blamed_on_steering(trial: "Trial") -> Iterator[None]:
    """A method's refusal of its outcome names the field that chose it, and the way out."""
    try:
        yield
    except InvalidInput as error:
        fault = error.faults[0]
        if fault.field == "outcome" and trial.steering_outcome:
            raise InvalidInput("design.adapts_on", fault.message) from None
        if fault.field == "outcome" and trial.outcome.needs_patients:
            advice = "name a secondary outcome of that type in design.adapts_on, or use a method that reads no outcomes"
            raise InvalidInput("outcome", f"{fault.message}; {advice}") from None
        raise


class Trial(TrialSpec):
    id: TrialId
    title: Title | None = None
    blinding: Literal["open", "double"] = Field(
        "open", description="With `double`, sites get a code and no arm"
    )
    rehearsal: bool = Field(False, description="A practice trial, marked as one wherever it shows")
    enrollment_months: float | None = Field(
        None,
        ge=0.01,
        le=600,
        description="How long enrollment is planned to take. Reports hold accrual against it",
    )
    secondary_outcomes: list[Outcome] | None = Field(
        None, max_length=MAX_SECONDARY_OUTCOMES, description="Each needs a name. They spend no alpha"
    )
    design: Design
    monitoring: Monitoring | None = None
    timezone: TimeZone | None = Field(
        None, description="For the times that people read. The API stays in UTC"
    )
    site_settings: dict[Name, SiteSettings] | None = Field(None, max_length=MAX_LEVELS, description="By site")
    id_format: Name | None = Field(None, description="A is a letter, 9 a digit, and the rest is as written")
    eligibility: list[EligibilityQuestion] | None = Field(
        None, max_length=conduct.MAX_QUESTIONS, description="Asked before each randomization"
    )
    screening_reasons: list[Name] | None = Field(
        None,
        max_length=conduct.MAX_SCREENING_REASONS,
        description="Why someone screened may not be randomized; by default `ineligible` and `declined`",
    )

    @model_validator(mode="after")
    def _check_trial(self) -> Self:
        self._check_outcomes()
        self._check_conduct()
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
        plain = not (plan.margin or self.method.adjustment(self)) and self.group_count == self.stratum_count
        return plain and plan.scope == "strata" and "arcsine" in self.outcome.statistics

    @cached_property
    def method(self) -> Method:
        """The design, bound to this trial."""
        return self.design.bind(self.spec_of(self.steering_outcome))

    def _check_outcomes(self) -> None:
        self.outcome.check_size(self.sample_size, self.monitoring is not None)
        for key, advice in (("safety", "remove it"), ("analysis", "put it beside `outcome`, not inside")):
            if getattr(self.outcome, key):
                raise InvalidInput(f"outcome.{key}", f"is for a secondary outcome; {advice}")
        for position, outcome in enumerate(self.secondary_outcomes or []):
            if outcome.name is None:
                raise InvalidInput(f"secondary_outcomes.{position}.name", "is required")
        require_distinct("secondary_outcomes", [outcome.key for outcome in self.outcomes])
        for position, outcome in enumerate(self.secondary_outcomes or []):
            with _blamed_on(f"secondary_outcomes.{position}", "analysis"):
                self.spec_of(outcome.name)
        with _blamed_on_steering(self):
            method = self.method
        method.adjustment(self)
        for position, outcome in enumerate(self.secondary_outcomes or []):
            with _blamed_on(f"secondary_outcomes.{position}", "analysis"):
                method.adjustment(self.spec_of(outcome.name))

    @property
    def outcomes(self) -> list[OutcomeType]:
        """The primary outcome first."""
        return [self.outcome, *(self.secondary_outcomes or [])]

    def secondary_named(self, field: str, name: str | None) -> str | None:
        """A user's name for an outcome, as the secondary outcome's own name or None for the primary."""
        position = 0 if name is None else Choices([one.key for one in self.outcomes]).position(field, name)
        return self.outcomes[position].name if position else None

    @cached_property
    def _specs(self) -> dict[str, TrialSpec]:
        return {}

    def spec_of(self, secondary: str | None) -> TrialSpec:
        """The trial as if this were its only outcome, which is all that a method or an analysis needs."""
        if secondary is None:
            return self
        if secondary not in self._specs:
            outcome = next(one for one in self.secondary_outcomes or [] if one.name == secondary)
            shared = self.analysis.model_dump(include={"strata", "adjust"}) if self.analysis else {}
            own = outcome.analysis.model_dump(exclude_none=True) if outcome.analysis else {}
            fields = {name: getattr(self, name) for name in TrialSpec.model_fields}
            self._specs[secondary] = TrialSpec.parse(
                fields | {"outcome": outcome, "analysis": AnalysisPlan(**shared | own)}
            )
        return self._specs[secondary]

    @cached_property
    def steering_outcome(self) -> str | None:
        """The secondary outcome that the design adapts on, or None for the primary."""
        return self.secondary_named("design.adapts_on", getattr(self.design, "adapts_on", None))

    def steers(self, secondary: str | None) -> bool:
        """Whether this outcome goes into the method's state. The others are tallied only when they are analysed."""
        return secondary == self.steering_outcome and not self.method.spec.outcome.grows

    def _check_conduct(self) -> None:
        require_distinct("eligibility", [question.name for question in self.questions])
        require_distinct("screening_reasons", self.screening_reasons or [])
        require_distinct("site_settings", self.site_settings or {})
        for site in self.site_settings or {}:
            self.site_choices.position("site_settings", site)
        if self.id_format:
            conduct.require_placeholder(self.id_format)

    @property
    def questions(self) -> list[EligibilityQuestion]:
        return self.eligibility or []

    @cached_property
    def screening_categories(self) -> list[str]:
        """The reasons under which screenings are counted. They come from the definition, so anyone may read them."""
        reasons = self.screening_reasons or conduct.DEFAULT_SCREENING_REASONS
        found: dict[str, str] = {}
        for name in (*(question.name for question in self.questions), *reasons):
            found.setdefault(fold(name), name)
        return list((found | {conduct.OTHER_REASON: conduct.OTHER_REASON}).values())

    @cached_property
    def _settings_by_site(self) -> dict[str | None, SiteSettings]:
        given = self.site_settings or {}
        return {self.site_choices.label("site_settings", site): own for site, own in given.items()}

    def zone(self, site: str | None = None) -> tzinfo:
        own = self._settings_by_site.get(site)
        return zone_named((own and own.timezone) or self.timezone)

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
        found += analysis_warnings(self, self.method)
        if plan := self.monitoring:
            found += plan_warnings(self, self.method, plan)
            if plan.nominal_alpha is None:
                found += error_rate_warnings(self, self.method, plan)
        return found
