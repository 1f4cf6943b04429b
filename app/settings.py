"""Settings, read from the environment."""

from pathlib import Path
from typing import Any

from pydantic import SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.common.errors import UrnwiseError
from app.common.identity_provider import IdentityProvider
from app.common.mail import MailServer, public_url


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="URNWISE_", env_ignore_empty=True)

    data_dir: Path | None = None
    database_url: SecretStr | None = None
    master_key: SecretStr | None = None
    atomic_page_writes: bool = False
    public_url: str | None = None
    smtp_url: SecretStr | None = None
    mail_from: str | None = None
    oidc_issuer: str | None = None
    oidc_client_id: str | None = None
    oidc_client_secret: SecretStr | None = None

    def identity_provider(self) -> IdentityProvider | None:
        secret = self.oidc_client_secret.get_secret_value() if self.oidc_client_secret else ""
        given = (self.oidc_issuer or "", self.oidc_client_id or "", secret)
        return IdentityProvider.parse(*given) if any(given) else None

    def mail_server(self) -> MailServer | None:
        return MailServer.parse(self.smtp_url.get_secret_value(), self.mail_from) if self.smtp_url else None

    @field_validator("public_url")
    @classmethod
    def _origin(cls, value: str | None) -> str | None:
        return value and public_url(value)

    @field_validator("atomic_page_writes", mode="before")
    @classmethod
    def _true_or_false(cls, value: Any) -> Any:
        if str(value).lower() not in ("true", "false", "1", "0"):
            raise UrnwiseError("URNWISE_ATOMIC_PAGE_WRITES must be true or false.")
        return value
