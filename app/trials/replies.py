"""What every reply about a trial carries."""

from typing import Generic

from pydantic import BaseModel, Field

from app.trials.paging import Item, Page


class TrialScoped(BaseModel):
    rehearsal: bool = Field(
        description="True in a practice trial, whose assignments are not for real patients"
    )


class TrialPage(Page[Item], TrialScoped, Generic[Item]):
    pass
