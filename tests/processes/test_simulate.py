import io
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from app.cli.main import main
from tests.support.processes import COMMAND, ROOT, environment, urnwise

TRIAL = """
id: coin
arms: ["[/bold] :smile:", new]
outcome: {type: binary}
sample_size: 40
design: {method: complete}
"""
SCENARIO = 'replications: 400\nresponse: {"[/bold] :smile:": 0.2, new: 0.6}\n'


@pytest.fixture
def folder(tmp_path):
    files = {
        "trial.yaml": TRIAL,
        "urn.yaml": TRIAL.replace("coin", "urn").replace("complete", "drop_the_loser"),
        "larger.yaml": TRIAL.replace("40", "41"),
        "scenario.yaml": SCENARIO,
        "rate.yaml": SCENARIO.replace("0.6", "1.6"),
        "arm.yaml": SCENARIO.replace("new", "old"),
        "list.yaml": SCENARIO.replace("0.6", "[0.1, 0.2]"),
        "broken.json": "{",
        "empty.yaml": "",
        "huge.yaml": "#" * 1_000_001,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.fixture
def run(folder, monkeypatch):
    """The command in this process. Gives its exit status, or the message it exits with."""

    def run(arguments):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", ["urnwise", "simulate", "--workers", "1", *arguments.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code

    return run


def test_json_stands_alone_and_is_the_same_on_any_number_of_workers(folder, run, capsys):
    done = urnwise(
        *("simulate", folder / "trial.yaml", folder / "scenario.yaml", "--json", "--workers", 2),
        *("--compare", folder / "urn.yaml"),
        data_dir=folder / "data",
    )
    assert done.returncode == 0
    assert {line.split()[0] for line in done.stderr.splitlines()} == {"Warning:"}
    assert not (folder / "data").exists()
    result = json.loads(done.stdout)
    # Half of 40 patients fail at 0.8 and half at 0.4.
    assert result["failures"]["mean"] == pytest.approx(24, abs=4 * result["failures"]["se"])
    assert run("urn.yaml scenario.yaml --json") == 0
    assert result["compared"] == [{"trial": "urn"} | json.loads(capsys.readouterr().out)]


def test_the_table_shows_names_as_written_with_errors_and_theory(folder, run, capsys):
    assert run("trial.yaml scenario.yaml --report report.html") == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if "[/bold] :smile:" in line)
    assert " ± " in row
    assert row.split()[-1] == "50.0%"
    assert "Allocation over time" in (folder / "report.html").read_text()


def test_a_terminal_gets_a_progress_bar(folder):
    ours, theirs = pty.openpty()
    arguments = [
        *COMMAND,
        "simulate",
        folder / "trial.yaml",
        folder / "scenario.yaml",
        "--json",
        "--workers",
        "1",
    ]
    settings = environment() | {"TERM": "xterm"}
    with subprocess.Popen(
        arguments, cwd=ROOT, env=settings, stdout=subprocess.PIPE, stderr=theirs
    ) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Linux reports the end of a terminal as an error
            while part := os.read(ours, 4096):
                shown += part
        os.close(ours)
        assert json.load(process.stdout)["replications"] == 400
    assert b"Simulating coin" in shown
    assert b"100%" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trial.yaml rate.yaml --report new.html", "rate.yaml: response.new: "),
        ("trial.yaml list.yaml", "list.yaml: response.new: "),
        ("trial.yaml arm.yaml", "'old'"),
        ("scenario.yaml trial.yaml", "scenario.yaml: arms: is required"),
        ("trial.yaml broken.json", "broken.json: the document is not valid JSON"),
        ("trial.yaml empty.yaml", "empty.yaml: the file is empty"),
        ("trial.yaml huge.yaml", "huge.yaml: the file is over the limit"),
        ("trial.yaml absent.yaml", "absent.yaml: No such file"),
        ("trial.yaml scenario.yaml --compare larger.yaml", "larger.yaml: sample_size: must be the same"),
        ("trial.yaml scenario.yaml" + " --compare urn.yaml" * 10, "--compare: may be given at most 9"),
        ("trial.yaml scenario.yaml --report absent/report.html", "--report: cannot write"),
        ("trial.yaml scenario.yaml --report .", "--report: cannot write"),
        ("trial.yaml scenario.yaml --report trial.yaml", "--report: trial.yaml is one of the input files"),
        ("trial.yaml scenario.yaml --workers 0 --report new.html", "workers: must be from 1"),
    ],
)
def test_a_mistake_gets_one_message_before_anything_runs(folder, run, capsys, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(arguments)
    assert capsys.readouterr().out == ""
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("encoding", ["cp1251", "ascii", "cp437", "shift_jis"])
@pytest.mark.parametrize("arguments", ["foreign.yaml its.yaml", "foreign.yaml its.yaml --json", "--help"])
def test_it_prints_in_any_encoding(run, folder, monkeypatch, encoding, arguments):
    (folder / "foreign.yaml").write_text(TRIAL.replace("new", "새약"), encoding="utf-8")
    (folder / "its.yaml").write_text(SCENARIO.replace("new", "새약"), encoding="utf-8")
    monkeypatch.setattr(
        sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), encoding, write_through=True)
    )
    assert run(arguments) == 0
    assert (b"Usage" if arguments == "--help" else rb"\uc0c8\uc57d") in printed.getvalue()
