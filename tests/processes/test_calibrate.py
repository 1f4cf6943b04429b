import json

import pytest
import yaml

from tests.support.processes import urnwise

TRIAL = """
id: small
arms: [standard, new]
outcome: {type: binary}
sample_size: 40
design: {method: complete}
monitoring: {looks: [0.5, 1]}
"""


@pytest.fixture
def trial(tmp_path):
    (tmp_path / "trial.yaml").write_text(TRIAL)
    return str(tmp_path / "trial.yaml")


def test_the_table_and_the_json_give_the_same_level(trial, tmp_path):
    (tmp_path / "options.yaml").write_text("{lowest: 0.4, highest: 0.9, missing: 0.1}")
    arguments = ["calibrate", trial, "--replications", "500", "--highest", "0.45"]
    arguments += ["--options", str(tmp_path / "options.yaml")]
    result = json.loads(urnwise(*arguments, "--json").stdout)
    assert [error["rate"] for error in result["errors"]] == [0.4, 0.425, 0.45]
    assert result["nominal_alpha"] < result["alpha"] == 0.05
    assert yaml.safe_load(urnwise(*arguments).stdout.splitlines()[-1]) == {
        "nominal_alpha": result["nominal_alpha"]
    }


def test_a_bad_range_is_named(trial):
    refused = urnwise("calibrate", trial, "--lowest", "2")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "lowest: must be from 0 to 1" in refused.stderr
