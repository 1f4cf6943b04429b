"""Settings, read from the environment."""

from pathlib import Path

from pydantic import SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="URNWISE_", env_ignore_empty=True)

    data_dir: Path | None = None
    database_url: SecretStr | None = None
    master_key: SecretStr | None = None
