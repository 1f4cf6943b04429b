"""An operator's slips: a closed terminal, another folder, a wrong option."""

import signal

import pytest

from app.cli.new_database import warn_if_new
from app.cli.signals import unwinding_on
from app.common.errors import InvalidInput
from app.settings import Settings


@pytest.fixture
def hangup():
    before = signal.getsignal(signal.SIGHUP)
    yield lambda handler: signal.signal(signal.SIGHUP, handler)
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_stopped_command_cleans_up_even_if_stopped_again(number, hangup):
    hangup(signal.SIG_DFL)
    cleaned = []

    def command():
        try:
            signal.raise_signal(number)
        finally:
            signal.raise_signal(number)
            cleaned.append(True)

    with pytest.raises(SystemExit, match="143"), unwinding_on(signal.SIGTERM):
        command()
    assert cleaned


def test_nohup_is_respected(hangup):
    hangup(signal.SIG_IGN)
    with unwinding_on(signal.SIGTERM):
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


def test_only_a_new_embedded_database_gets_a_warning(installation, tmp_path):
    warnings = []
    warn_if_new(Settings(data_dir=installation.data_dir, database_url=None), warnings.append)
    warn_if_new(Settings(data_dir=tmp_path, database_url="postgresql:///urnwise"), warnings.append)
    assert warnings == []
    warn_if_new(Settings(data_dir=tmp_path, database_url=None), warnings.append)
    assert warnings[0].startswith(f"Making a new database in {tmp_path}.")


def test_a_worker_that_could_run_no_job_is_refused_before_it_takes_one(place, run, monkeypatch):
    monkeypatch.setattr("app.cli.worker.run_jobs", lambda *_: pytest.fail("it went on to the queue"))
    with pytest.raises(InvalidInput, match="cannot be set with a scheduler"):
        run(place, "worker", "--workers", 2, "--scheduler", "tcp://127.0.0.1:1")
