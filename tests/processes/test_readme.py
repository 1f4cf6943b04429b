"""The README's first screen, as it is written."""

import json
import re
import subprocess

from tests.support.processes import ROOT, environment, serving


def test_the_quick_start_reaches_an_assignment_and_the_analysis(data_dir):
    commands, steps = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[:2]
    start = commands.splitlines()[0].partition("#")[0].split()
    assert start == ["make", "run"]
    with serving(command=[*start, "PORT=0"], data_dir=data_dir) as server:
        result = subprocess.run(
            ["bash", "-eu", "-c", steps.replace("http://127.0.0.1:8000", server.url)],
            cwd=ROOT,
            env=environment(data_dir=data_dir) | {"no_proxy": "127.0.0.1"},
            capture_output=True,
            text=True,
            timeout=120,
        )
    assert result.returncode == 0, result.stderr
    assert "urn:urnwise:problem" not in result.stdout
    replies = [json.loads(line) for line in result.stdout.splitlines() if line.startswith("{")]
    assert [reply["sequence"] for reply in replies if "arm" in reply] == list(range(1, 21))
    analysis = result.stdout.partition('"analysis": {')[2]
    assert re.search(r'"measure": "difference".*"z": -?\d.*"method": "\w.*"favours"', analysis, re.DOTALL)
