import re
from math import comb

import pytest

from scripts.paper_studies import rare, urns
from scripts.paper_studies.__main__ import DOCS, regenerate
from scripts.paper_studies.settings import urns_trial


def without_figures(page):
    return re.sub(r"[\d.]+", "#", page.read_text())


def test_a_tiny_run_rewrites_every_table_and_chart_and_no_prose(tmp_path, monkeypatch):
    monkeypatch.setattr(urns, "urns_trial", lambda design, size, balls: urns_trial(design, size // 25, balls))
    regenerate(tmp_path, replications=4)
    page = tmp_path / "studies.md"
    assert without_figures(page) == without_figures(DOCS / "studies.md")
    tables = [
        set(re.findall(r"-->\n\n(\|.*?)<!--", p.read_text(), re.DOTALL)) for p in (page, DOCS / "studies.md")
    ]
    assert len(tables[0] - tables[1]) == 6
    assert {path.name for path in tmp_path.glob("images/*")} == set(
        re.findall(r"images/(.*svg)", page.read_text())
    )


def test_the_error_in_a_rare_stratum_is_the_exact_one_under_complete_randomization():
    def binomial(count, chance, most):
        return [(k, comb(count, k) * chance**k * (1 - chance) ** (count - k)) for k in range(most + 1)]

    def estimates(patients, rate):
        return [(k / max(patients, 1), chance) for k, chance in binomial(patients, rate, patients)]

    # Stratum 3 gets each of 200 patients with chance 0.05, and its rates are 0.3 and 0.1.
    exact = sum(
        size_chance * split_chance * first_chance * second_chance * abs(first - second - 0.2)
        for size, size_chance in binomial(200, 0.05, 30)
        for split, split_chance in binomial(size, 0.5, size)
        for first, first_chance in estimates(split, 0.3)
        for second, second_chance in estimates(size - split, 0.1)
    )
    errors, shares = rare.by_stratum("complete", 2000)
    assert errors[2].mean == pytest.approx(exact, abs=4 * errors[2].se)
    assert shares[2].mean == pytest.approx(0.5, abs=4 * shares[2].se)
