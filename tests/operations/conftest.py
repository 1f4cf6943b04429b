import pytest
from psycopg.conninfo import make_conninfo
from typer.testing import CliRunner

from app.cli.main import command
from tests.operations.places import new_place, url_of


@pytest.fixture
def place(service, tmp_path):
    with new_place(service, tmp_path / "data") as settings:
        yield settings


@pytest.fixture
def elsewhere(service, tmp_path):
    with new_place(service, tmp_path / "elsewhere") as settings:
        yield settings


@pytest.fixture(scope="session")
def superuser(service):
    return make_conninfo(service.database.url, user="postgres")


@pytest.fixture
def run():
    """The command, in this process. Gives what it printed, and raises what it would have reported."""

    def run(settings, *arguments, status=0, **options):
        key = settings.master_key and settings.master_key.get_secret_value()
        env = {"DATA_DIR": str(settings.data_dir), "DATABASE_URL": url_of(settings), "MASTER_KEY": key}
        env = {f"URNWISE_{name}": value for name, value in env.items()}
        result = CliRunner().invoke(
            command, list(map(str, arguments)), env=env, catch_exceptions=False, **options
        )
        assert result.exit_code == status, result.output
        return result.output

    return run
