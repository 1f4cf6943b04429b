"""What a user can say about a file."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from app.common.errors import InvalidInput, quoted
from app.common.model import Model
from app.common.text import Name, Title, fold
from app.trials.imports.decoding import known_encoding

MAX_BYTES = 20_000_000


def _codes(given: list[str]) -> list[str]:
    codes = [code.strip() for part in given for code in part.split(",") if fold(code)]
    if len(codes) > 100:
        raise ValueError("must name at most 100 codes")
    return codes


class ImportOptions(Model):
    model_config = ConfigDict(strict=False)  # they arrive as text, in an address or a form

    dry_run: bool = Field(False, description="Check the file and store nothing")
    participant_column: Title = Field("participant", description="The heading of the column of ids")
    outcome_column: Title = Field("outcome", description="The heading of the column of outcomes")
    missing: Annotated[list[Annotated[str, Field(max_length=500)]], AfterValidator(_codes)] = Field(
        [], description="Codes that stand for no outcome; repeat it, or separate them with commas"
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, where the file leaves 1,234 or 1.234 open"
    )
    encoding: Annotated[Name, AfterValidator(known_encoding)] | None = Field(
        None, description="The encoding of a CSV file with no byte-order mark, such as `windows-1251`"
    )
    sheet: Name | None = Field(None, description="The sheet to read, where several have the two columns")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if fold(self.participant_column) == fold(self.outcome_column):
            raise InvalidInput("outcome_column", f"{quoted(self.outcome_column)} is the column of ids")
        return self

    @property
    def columns(self) -> tuple[str, str]:
        return self.participant_column, self.outcome_column
