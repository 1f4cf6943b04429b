"""The admin's pages, tokens, and the definition as each role sees it."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from html import unescape
from html.parser import HTMLParser

import pytest

from app.accounts.permissions import Actor
from app.common.errors import WrongRole
from app.methods.registry import METHODS
from app.protocol.examples import examples
from app.protocol.trial import Trial
from app.reports.accrual import read_accrual
from app.web.defining.form import DefinitionForm
from tests.methods.test_contract import CASES
from tests.support.client import Caller, body, definition
from tests.support.console import signed_in, text_of
from tests.support.designs import designs_of

FORM = "/new-trial/form"
AWKWARD = definition(
    title='[1] <b>"x"</b>',
    arms=["010", {"name": "a, b", "ratio": 2}],
    sites=["[]"],
    covariates=[
        {"name": "stage: I, II", "levels": ["1,5", "a, b", "null", "東京", "[x]"]},
        {"name": "age", "min": -1e-7, "max": 1e15, "cuts": []},
    ],
    strata=[],
    rehearsal=True,
    design={"method": "minimization", "weights": {"stage: I, II": 2 / 3}},
    analysis={"measure": "risk_ratio", "event": "failure", "strata": [], "adjust": ["stage: I, II", "age"]},
    monitoring={
        "sided": 1,
        "looks": [1],
        "margin": 1.3,
        "planned_effect": 0.9,
        "futility": {"beta": 0.2, "spending": "power", "parameter": 2},
    },
)


class Controls(HTMLParser):
    """What a browser would send of a page's forms."""

    def __init__(self, reply):
        super().__init__()
        self.values, self.within = {}, None
        self.feed(reply.text)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "input" and (given["type"] not in ("checkbox", "radio") or "checked" in given):
            self.values[given["name"]] = given.get("value", "")
        elif tag in ("select", "textarea"):
            self.within = given["name"]
        elif tag == "option" and ("selected" in given or self.within not in self.values):
            self.values[self.within] = given["value"]

    def handle_data(self, data):
        if self.lasttag == "textarea" and self.within:
            self.values[self.within] = re.sub("\r?\n", "\r\n", data)

    def handle_endtag(self, tag):
        if tag in ("select", "textarea"):
            self.within = None


def typed(reply):
    return Controls(reply).values


def beside(reply, name):
    return unescape(re.search(rf'id="f-{re.escape(name)}-remarks">(.*?)</div>', reply.text, re.S)[1])


@pytest.fixture(scope="module")
def admin(unit):
    return signed_in(unit, "admin")


def filled(admin, **changes):
    return typed(admin.post("/new-trial", text=json.dumps(definition(**changes))))


@pytest.mark.parametrize("method", METHODS)
def test_every_methods_examples_survive_the_form(method):
    trials = {case.example: case.trial for case in CASES if case.example[0] == method}
    assert len(trials) == len(METHODS[method].examples)
    for trial in trials.values():
        assert Trial.parse(DefinitionForm.of(trial).document()).document() == trial.document()


@pytest.mark.parametrize(("scope", "statistic"), [("overall", "analysis"), ("strata", "arcsine")])
def test_the_form_at_its_defaults_monitors_what_the_api_would(unit, admin, scope, statistic):
    name = f"defaults-{scope}"
    fields = filled(admin, id=name, monitoring=None) | {"monitoring": "true", "monitoring.scope": scope}
    assert "Compared within The strata of sex" in text_of(admin.post(FORM, fields, do="check"))
    admin.post(FORM, fields, do="save")
    saved = body(unit.caller("admin").get(f"/trials/{name}"))["definition"]
    assert saved == Trial.parse(definition(id=name, monitoring={"scope": scope})).document()
    assert saved["monitoring"]["statistic"] == statistic
    assert "rate of “alive” minus the control's" in text_of(admin.get(f"/trials/{name}/definition"))


def test_definitions_survive_the_page(unit, admin):
    tables = definition(**designs_of("markov_chain")[0])
    for number, trial in enumerate([*examples().values(), Trial.parse(AWKWARD), Trial.parse(tables)]):
        document = trial.document() | {"id": f"survivor-{number}"}
        page = admin.post("/new-trial", text=json.dumps(document))
        assert "The draft is saved" in text_of(admin.post(FORM, typed(page), do="save"))
        edit = f"/trials/{document['id']}/edit"
        assert "The draft is saved" in text_of(admin.post(edit, typed(admin.get(edit)), do="save"))
        assert body(unit.caller("admin").get(f"/trials/{document['id']}"))["definition"] == document
        shown = admin.get(f"/trials/{document['id']}/definition").text
        copied = admin.post("/new-trial", text=unescape(re.search("<pre>(.*)</pre>", shown, re.S)[1]))
        assert typed(copied) == typed(page)
        assert "<b>" not in page.text + shown


@pytest.mark.parametrize("name", ["sites", "strata", "covariates.0.levels"])
@pytest.mark.parametrize("text", ["Leeds, Cardiff, Belfast", "a;b", "a\tb", "[a, b]", '"a", "b"'])
def test_a_list_on_one_line_gets_a_question(admin, name, text):
    assert "a line of its own" in beside(admin.post(FORM, filled(admin) | {name: text}, do="save"), name)


@pytest.mark.parametrize(
    ("text", "sites"),
    [
        ('"Leeds, UK"', ["Leeds, UK"]),
        ("Leeds,\r\nYork", ["Leeds", "York"]),
        ("Leeds, UK\nCork", ["Leeds, UK", "Cork"]),
    ],
)
def test_a_name_may_have_a_comma(unit, admin, text, sites):
    form = filled(admin) | {"sites": text}
    assert ("counts as one" in beside(admin.post(FORM, form, do="check"), "sites")) == ("," in sites[0])
    admin.post(FORM, form, do="save")
    assert body(unit.caller("admin").get(f"/trials/{form['id']}"))["definition"]["sites"] == sites


def test_a_new_site_that_looks_like_a_list_needs_a_tick(unit, admin):
    trial = unit.trial(sites=["York"])
    page = f"/trials/{trial.id}/new-site"
    assert "one at a time" in beside(admin.post(page, name="Leeds, UK"), "confirm")
    assert body(trial.admin.get())["definition"]["sites"] == ["York"]
    admin.post(page, name="Leeds, UK", confirm="true")
    assert body(trial.admin.get())["definition"]["sites"] == ["York", "Leeds, UK"]


def test_errors_and_warnings_stand_beside_their_fields(unit, admin):
    form = filled(admin, monitoring={})
    checked = admin.post(FORM, form, do="check")
    assert "No burn-in" in beside(checked, "design.burn_in")
    assert "not calibrated" in beside(checked, "monitoring.nominal_alpha")
    wrong = {
        "covariates.1.cuts": "40, 60,5",
        "sample_size": "1,000",
        "design.psi_max": "-1",
        "arms.1.name": "",
    }
    refused = admin.post(FORM, form | wrong, do="save")
    assert refused.status_code == 422
    assert "entry 2 must be a number" in beside(refused, "covariates.1.cuts")
    assert all("Error" in beside(refused, name) for name in wrong)
    assert typed(refused).items() >= wrong.items()
    assert unit.caller("admin").get(f"/trials/{form['id']}").status_code == 404
    assert "exists already" in beside(admin.post(FORM, form | {"id": unit.draft().id}, do="save"), "id")


@pytest.mark.parametrize("junk", ["", "[[", '{"a": [null]}', "1e999", "9" * 5000, "a: b: c", "-"])
def test_junk_in_every_field_is_refused(admin, junk):
    form = filled(admin, monitoring=AWKWARD["monitoring"], design={"method": "minimization"})
    spoilt = {name: junk for name in form if name not in ("csrf", "shown_method", "design.method")}
    assert admin.post(FORM, form | spoilt, do="save").status_code == 422
    assert "Error" in beside(admin.post("/new-trial", text=junk), "text")


def test_rows_and_methods_change_without_losing_what_was_typed(admin):
    form = filled(admin, design={"method": "erade", "target": "rsihr", "alpha": 0.3, "burn_in": 7})
    assert typed(admin.post(FORM, form, add="arms")) == form | {"arms.2.name": "", "arms.2.ratio": ""}
    fewer = typed(admin.post(FORM, form, remove="covariates.0.name"))
    assert (fewer["covariates.0.cuts"], "covariates.1.name" in fewer) == ("65", False)
    page = admin.post(FORM, form | {"design.method": "play_the_winner"}, do="save")
    other = typed(page)
    assert "nothing is saved yet" in text_of(page)
    assert (other["design.burn_in"], other["design.alpha"]) == ("7", "")
    assert typed(admin.post(FORM, other | {"design.method": "erade"}, do="method")).items() >= form.items()


def test_each_status_is_confirmed_and_only_the_reviewed_draft_opens(unit, admin):
    trial = unit.draft(sites=["paris"])
    at = f"/trials/{trial.id}"
    review = admin.get(f"{at}/status", status="open")
    assert "freezes" in text_of(review)
    assert "No burn-in" in text_of(review)
    assert "lyon" in text_of(admin.post(f"{at}/new-site", name="lyon"))
    assert typed(admin.post(f"{at}/new-site", name="LYON"))["name"] == "LYON"
    assert admin.post(f"{at}/status", typed(review)).status_code == 409
    for status in ("open", "paused", "open", "closed", "locked"):
        review = admin.get(f"{at}/status", status=status)
        assert ("is final" in text_of(review)) == (status in ("closed", "locked"))
        admin.post(f"{at}/status", typed(review))
        assert body(trial.admin.get())["status"] == status
    assert admin.get(f"{at}/edit").url.path == f"{at}/definition"


def test_accrual_is_counted_by_day_and_site(unit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            unit.service, "rehearsal_clock", lambda: datetime.fromisoformat("2020-03-01T23:30-08:00")
        )
        trial = unit.trial(sites=["paris", "lyon", "nice"], rehearsal=True)
        trial.enroll("1", "paris")
    trial.enroll("2", "paris")
    trial.enroll("3", "lyon")
    for participant in "123":
        trial.record(participant, "alive")
    trial.correct("2", None, "alive")
    found = read_accrual(unit.service, Actor(None, "a", "admin"), trial.id)
    assert [(one.site, one.enrolled, one.due) for one in found.sites] == [
        ("paris", 2, 1),
        ("lyon", 1, 0),
        ("nice", 0, 0),
    ]
    assert (found.totals[0], found.totals[1][1:], found.totals[-1][1:]) == (
        (date(2020, 3, 1), 0, 0),
        (1, 0),
        (3, 2),
    )
    with pytest.raises(WrongRole):
        read_accrual(unit.service, Actor(None, "s", "site", site="paris"), trial.id)


def test_an_admins_pages_do_not_depend_on_arms_or_outcomes(unit, admin):
    def seen(arms, value):
        trial = unit.trial(arms=["placebex", "verumab"], sites=["paris"])
        for number, arm in enumerate(arms):
            trial.manual(f"patient{number}", arm, "paris")
        trial.record("patient0", value)
        pages = [admin.get(f"/trials/{trial.id}/{page}") for page in ("overview", "status?status=closed")]
        text = "".join(page.text for page in pages).replace(trial.id, "")
        assert "Outcomes due" in text
        assert not re.search("placebex|verumab|patient0", text)
        return re.sub(r"[0-9a-f]{64}|\d\d:\d\d", "", text)

    assert seen(["placebex"] * 3, "alive") == seen(["verumab", "verumab", "placebex"], "dead")


def test_sites_see_no_parameters_and_no_admin_page(unit):
    trial = unit.trial(design={"method": "permuted_blocks", "block_sizes": [74, 86]})
    at, site = f"/trials/{trial.id}", signed_in(unit, "site")
    assert "74, 86" in signed_in(unit, "board").get(f"{at}/definition").text
    page = site.get(f"{at}/definition")
    assert "Permuted blocks" in page.text
    assert "74, 86" not in page.text
    for path in ("/new-trial", FORM, "/tokens/new", f"{at}/edit", f"{at}/status", f"{at}/new-site"):
        assert (site.get(path).status_code, site.post(path).status_code) == (403, 403)
    assert site.get(f"{at}/overview").status_code == 403


def test_a_form_issues_one_token_however_often_it_is_sent(unit, admin):
    trial = unit.trial(sites=["paris"])
    form = typed(admin.get("/tokens/new", trial=trial.id, role="site")) | {"name": "<i>Ward 3"}
    refused = admin.post("/tokens/new", form)
    assert "paris" in beside(refused, "site")
    form = typed(refused) | {"site": "paris", "expires_at": "2999-01-31"}
    with ThreadPoolExecutor(3) as pool:
        pages = list(pool.map(lambda _: admin.post("/tokens/new", form).text, range(3)))
    (secret,) = re.findall(r"uw_\w+", "".join(pages))
    assert sum("issued already" in page for page in pages) == 2
    assert "<i>" not in "".join(pages)
    (token,) = [one for one in unit.caller("admin").everything("/tokens") if one["trial"] == trial.id]
    assert token["expires_at"] == "2999-01-31T23:59:59Z"
    holder, revoke = Caller(unit.client, secret), f"/tokens/{token['id']}/revoke"
    assert "cannot be undone" in admin.get(revoke).text
    assert holder.get("/v1/trials").status_code == 200
    admin.post(revoke)
    assert holder.get("/v1/trials").status_code == 401


@pytest.mark.parametrize(
    ("role", "offered", "other"),
    [
        ("admin", {"admin", "site", "auditor"}, "board"),
        ("statistician", {"statistician", "pharmacy", "board"}, "site"),
    ],
)
def test_each_issuer_is_offered_its_own_roles(unit, role, offered, other):
    visitor = signed_in(unit, role)
    page = visitor.get("/tokens/new")
    assert set(re.findall(r'name="role" value="(\w+)"', page.text)) == offered
    assert visitor.post("/tokens/new", typed(page), name="x", role=other).status_code == 403
