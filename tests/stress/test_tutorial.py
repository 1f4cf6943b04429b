"""The tutorial, as it is written."""

import json
import re
import subprocess

from tests.support.processes import ROOT, environment, serving


def test_the_tutorial_leads_from_an_empty_folder_to_a_verified_trial(data_dir):
    page = (ROOT / "docs/tutorial.md").read_text().replace("$HOME/urnwise-tutorial", str(data_dir))
    start, *steps = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    with serving(command=["bash", "-eu", "-c", start.replace("make run", "exec make run PORT=0")]) as server:
        result = subprocess.run(
            ["bash", "-eu", "-c", "".join(steps).replace("http://127.0.0.1:8000", server.url)],
            cwd=ROOT,
            env=environment() | {"no_proxy": "127.0.0.1"},
            capture_output=True,
            text=True,
            timeout=120,
        )
    assert result.returncode == 0, result.stderr
    replies = [json.loads(line) for line in result.stdout.splitlines() if line.startswith("{")]
    opened = replies[1]
    assert opened["status"] == "open"
    assert opened["warnings"]
    first, repeated, *others = [reply for reply in replies if "arm" in reply]
    assert first == repeated
    assert [reply["sequence"] for reply in others] == list(range(2, 21))
    assert len([reply for reply in replies if "value" in reply]) == 20
    assert re.search(r'^"decision":"\w+"$', result.stdout, re.MULTILINE)
    assert "A new dressing for leg ulcers" in (data_dir / "closed-report.html").read_text()
    assert re.findall(r"urn:urnwise:problem:([\w-]+)", result.stdout) == ["wrong-role"]
    assert replies[-1]["status"] == "locked"
    assert re.search(r"^Valid: .*Checks that ran: .*draws", result.stdout, re.MULTILINE | re.DOTALL)
