"""The locks, the built packages, the Makefile and the container files. None of this needs a Docker engine."""

import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import threading
import tomllib
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from app import __version__
from app.store.tables import metadata
from tests.support.databases import sql

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def locked(name):
    lines = (ROOT / "requirements" / f"{name}.txt").read_text().splitlines()
    return {re.match(r"([\w.-]+)==([\w.]+)", line).groups() for line in lines if line.strip()[0] != "#"}


def instructions(name):
    return re.findall(rf"^{name} (.*)$", DOCKERFILE, re.MULTILINE)


@pytest.mark.parametrize("name", ["runtime", "dev"])
def test_the_lock_meets_the_declared_dependencies(name):
    extras = PROJECT["optional-dependencies"].values() if name == "dev" else []
    declared = [Requirement(line) for group in (PROJECT["dependencies"], *extras) for line in group]
    for requirement in declared:
        versions = [pin for package, pin in locked(name) if package == canonicalize_name(requirement.name)]
        assert versions, f"{requirement} is not locked: run make lock"
        assert all(version in requirement.specifier for version in versions), requirement
    assert not re.search(r"://|\s/\w", (ROOT / "requirements" / f"{name}.txt").read_text())


@pytest.mark.parametrize("version", ["0.15.0", "0.16.0"])
def test_no_typer_is_allowed_that_fails_with_todays_click(version):
    """With Click 8.5, the first crashes on --help and the second overlooks a missing argument."""
    (typer,) = (found for found in map(Requirement, PROJECT["dependencies"]) if found.name == "typer")
    assert version not in typer.specifier


def test_the_tests_run_on_the_versions_that_are_shipped():
    assert locked("runtime") < locked("dev")


@pytest.mark.parametrize("installed", [False, True])
def test_make_says_when_python_is_unsuitable(tmp_path, installed):
    if installed:  # with another interpreter, which must not be used in silence
        (tmp_path / ".venv/bin").mkdir(parents=True)
        (tmp_path / ".venv/bin/python").symlink_to(sys.executable)
    shutil.copy(ROOT / "Makefile", tmp_path)
    shutil.copytree(ROOT / "requirements", tmp_path / "requirements")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    result = subprocess.run(["make", "run", "PYTHON=false"], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode != 0
    assert "needs Python 3.11 or newer" in result.stderr
    assert (tmp_path / ".venv").exists() == installed


def test_a_trials_log_names_the_version_that_opened_it(unit):
    (opened,) = unit.trial().events(type="trial_opened")
    assert opened["data"]["software_version"] == __version__


def built(target, source, folder):
    command = [sys.executable, "-m", "hatchling", "build", "--target", target, "--directory", folder]
    subprocess.run(command, cwd=source, check=True)
    (package,) = folder.iterdir()
    return package


def test_a_wheel_built_from_the_sdist_migrates_a_database(empty_database, tmp_path):
    with tarfile.open(built("sdist", ROOT, tmp_path / "sdist")) as sdist:
        sdist.extractall(tmp_path, filter="data")
    with zipfile.ZipFile(built("wheel", tmp_path / f"urnwise-{__version__}", tmp_path / "wheel")) as wheel:
        wheel.extractall(installed := tmp_path / "installed")
    # Python looks in the working folder first, so this runs the wheel's code and not the checkout's.
    script = "from app.store import schema; print(schema.MIGRATIONS); from app.cli.main import main; main()"
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("URNWISE_")}
    result = subprocess.run(
        [sys.executable, "-c", script, "migrate"],
        cwd=installed,
        env=inherited | {"URNWISE_DATABASE_URL": empty_database, "URNWISE_DATA_DIR": str(tmp_path / "data")},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert Path(result.stdout.splitlines()[0]).is_relative_to(installed / "app")
    newest = max(path.name[:4] for path in ROOT.glob("migrations/versions/*.py"))
    assert sql(empty_database, "SELECT version_num FROM alembic_version") == [(newest,)]
    tables = sql(empty_database, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    assert {name for (name,) in tables} == {*metadata.tables, "alembic_version"}


def test_the_image_copies_only_files_that_reach_the_build():
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    sources = [name for line in instructions("COPY") if "--from" not in line for name in line.split()[:-1]]
    assert {"app", "pyproject.toml", PROJECT["readme"], "requirements/runtime.txt"} <= set(sources)
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in sources)


def test_the_image_is_not_root_and_keeps_the_master_key_in_a_volume():
    assert int(instructions("USER")[-1].split(":")[0]) > 0
    (data_dir,) = re.findall(r"URNWISE_DATA_DIR=(\S+)", DOCKERFILE)
    assert instructions("VOLUME") == [data_dir]
    assert f"data:{data_dir}" in SERVICES["urnwise"]["volumes"]


@pytest.mark.parametrize(("status", "exit_code"), [(200, 0), (503, 1)])
def test_the_health_check_follows_the_health_route(status, exit_code):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status if self.path == "/health" else 404)
            self.end_headers()

    _, flag, code = json.loads(instructions("HEALTHCHECK")[0].partition("CMD ")[2])
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        code = code.replace(instructions("EXPOSE")[0], str(server.server_port))
        assert subprocess.run([sys.executable, flag, code]).returncode == exit_code


def test_compose_has_no_default_password_and_publishes_only_to_this_machine():
    service, database = SERVICES["urnwise"], SERVICES["database"]
    assert database["environment"]["POSTGRES_PASSWORD"].startswith("${POSTGRES_PASSWORD:?")
    assert "POSTGRES_PASSWORD" not in str(service)
    assert SERVICES["migrate"]["environment"]["PGPASSWORD"] == database["environment"]["POSTGRES_PASSWORD"]
    assert "ports" not in database
    assert [port.split(":")[0] for port in service["ports"]] == ["127.0.0.1"]
