import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import psycopg
import pytest

from app.common.times import now
from tests.support.client import Caller, body, refusal
from tests.support.console import signed_in, text_of
from tests.support.databases import sql
from tests.support.people import PASSWORD, Person, address, grant, invited, key_of, person

pytestmark = pytest.mark.usefixtures("quick_passwords")
BLINDED, UNBLINDED = ["admin", "site", "auditor"], ["statistician", "pharmacy", "board"]


@pytest.fixture
def admin(unit):
    return unit.caller("admin")


@pytest.fixture
def statistician(unit):
    return unit.caller("statistician")


@pytest.fixture(scope="module")
def trials(unit):
    return unit.trial(), unit.trial()


def invite(caller, email, *grants):
    return caller.post("/users", {"email": email, "name": "Test Person", "grants": list(grants)})


def opens(visitor, trial, page):
    reply = visitor.get(f"/trials/{trial.id}/{page}")
    return reply.status_code == 200 and reply.url.path.endswith(page)


def test_inviting_again_changes_nothing_and_shows_no_link(admin, trials):
    email = address()
    first = body(invite(admin, email, grant("site", trials[0])), 201)
    again = body(invite(admin, email.upper(), grant("site", trials[0])), 200)
    assert first["link"]
    assert again == first | {"link": None}


@pytest.mark.parametrize("email", ["nobody", "a@b.org, c@d.org", "a@b.org\nBcc: c@d.org", "\u212a@b.org"])
def test_a_bad_address_is_refused(admin, email):
    assert refusal(invite(admin, email, grant("site")), 422).startswith("email")


def test_a_bad_grant_stores_nothing(admin, trials):
    email = address()
    assert "grants.1.trial" in refusal(
        invite(admin, email, grant("site", trials[0]), grant("site", "none")), 422
    )
    assert email not in [user["email"] for user in admin.everything("/users")]


@pytest.mark.parametrize("blinded", BLINDED)
@pytest.mark.parametrize("unblinded", UNBLINDED)
def test_nobody_has_both_kinds_of_role_in_a_trial(admin, statistician, trials, blinded, unblinded):
    one, other = trials
    for first, second, status in [(one, one, 409), (None, one, 409), (one, None, 409), (one, other, 201)]:
        for steps in (
            [(admin, blinded), (statistician, unblinded)],
            [(statistician, unblinded), (admin, blinded)],
        ):
            email = address()
            body(invite(steps[0][0], email, grant(steps[0][1], first)), 201)
            assert invite(steps[1][0], email, grant(steps[1][1], second)).status_code == status


def test_past_grants_count_even_in_a_closed_account_but_not_for_later_trials(
    unit, admin, statistician, trials
):
    user = body(invite(statistician, address(), grant("board")), 201)
    meanwhile = unit.draft()
    body(admin.request("DELETE", f"/users/{user['id']}"))
    later = unit.draft()
    for trial in (trials[0], meanwhile, None):
        assert "held the board role" in refusal(invite(admin, user["email"], grant("site", trial)), 409)
    assert body(invite(admin, user["email"], grant("site", later)), 201)["id"] != user["id"]
    refusal(admin.post(f"/users/{user['id']}/grants", grant("site", later)), 409, "account-closed")


def test_of_two_clashing_grants_at_once_one_is_refused(admin, statistician, trials):
    with ThreadPoolExecutor(2) as pool:
        for _ in range(10):
            email, grants = address(), [grant("site", trials[0]), grant("board")]
            replies = pool.map(invite, [admin, statistician], [email] * 2, grants)
            assert sorted(reply.status_code for reply in replies) == [201, 409]


@pytest.mark.parametrize("used_first", [True, False])
def test_an_admin_who_held_the_link_never_gets_a_later_unblinded_role(
    unit, admin, statistician, trials, used_first
):
    one, other = trials
    holder = Person(unit, body(invite(admin, address(), grant("admin", one)), 201))
    if used_first:
        holder.accept()
    given = body(statistician.post(f"/users/{holder.id}/grants", grant("statistician", other)), 201)
    assert (given["waiting"], given["link"]) == (True, None)
    if not used_first:
        holder.accept()
    assert opens(holder, one, "overview")
    assert not opens(holder, other, "state")
    # Nor by way of a new password, or of a new link of their own.
    holder.post("/account/password", current=PASSWORD, password=PASSWORD, again=PASSWORD)
    assert not opens(holder, other, "state")
    refusal(admin.post(f"/users/{holder.id}/invitations"), 403)

    body(admin.request("DELETE", f"/users/{holder.id}/grants/{holder.grants[0]}"))
    link = body(statistician.post(f"/users/{holder.id}/invitations"), 201)["link"]
    owner = holder.elsewhere().accept(link, "walnut ferry biscuit ninety")
    assert opens(owner, other, "state")
    assert holder.sign_in().status_code == 401


def test_an_admins_unused_reset_link_does_not_open_a_later_unblinded_role(unit, admin, statistician, trials):
    nurse = person(unit, grant("site", trials[0]))
    link = body(admin.post(f"/users/{nurse.id}/invitations"), 201)["link"]
    body(statistician.post(f"/users/{nurse.id}/grants", grant("board", trials[1])), 201)
    assert not opens(nurse.elsewhere().accept(link), trials[1], "looks")
    assert not nurse.is_signed_in()


def test_a_link_seen_in_one_trial_opens_no_role_in_another(unit, statistician, trials):
    one, other = trials
    limited = unit.caller("statistician", one.id)
    holder = Person(unit, body(invite(limited, address(), grant("board", one)), 201)).accept()
    given = body(invite(statistician, holder.email, grant("board", other)), 201)
    assert (opens(holder, one, "looks"), opens(holder, other, "looks")) == (True, False)
    refusal(limited.post(f"/users/{holder.id}/invitations"), 403)
    owner = holder.elsewhere().accept(given["link"])
    assert (opens(owner, one, "looks"), opens(owner, other, "looks")) == (True, True)


def test_an_admin_cannot_invite_reset_or_readdress_an_unblinded_account(unit, admin, statistician, trials):
    refusal(invite(admin, address(), grant("board", trials[0])), 403)
    user = body(invite(statistician, address(), grant("board", trials[0])), 201)
    assert body(invite(admin, user["email"], grant("site", trials[1])), 201)["link"] is None
    refusal(admin.post(f"/users/{user['id']}/invitations"), 403)
    for method in ("PUT", "PATCH"):
        assert admin.request(method, f"/users/{user['id']}", json={"email": address()}).status_code == 405
    assert opens(Person(unit, user).accept(), trials[0], "looks")


def test_a_token_that_expires_gives_nothing_that_outlasts_it(unit, admin):
    request = {"name": "temp", "role": "admin", "expires_at": (now() + timedelta(days=1)).isoformat()}
    brief = Caller(unit.client, body(admin.post("/tokens", request), 201)["token"], "/v1")
    refusal(invite(brief, address(), grant("admin")), 403)
    refusal(brief.post(f"/users/{invited(unit, grant('admin')).id}/invitations"), 403)


def test_leaving_ends_roles_sessions_and_links_at_once(unit, admin, trials):
    one, other = trials
    nurse = person(unit, grant("site", one), grant("site", other))
    body(admin.request("DELETE", f"/users/{nurse.id}/grants/{nurse.grants[0]}"))
    assert (opens(nurse, one, "randomize"), opens(nurse, other, "randomize")) == (False, True)
    link = body(admin.post(f"/users/{nurse.id}/invitations"), 201)["link"]
    refusal(unit.caller("admin", one.id).request("DELETE", f"/users/{nurse.id}"), 403)
    assert body(admin.request("DELETE", f"/users/{nurse.id}"))["status"] == "closed"
    assert not nurse.is_signed_in()
    assert (nurse.sign_in().status_code, nurse.get("/welcome", key=key_of(link)).status_code) == (401, 404)


def test_closing_an_account_shows_the_tokens_that_came_from_it(unit, trials):
    leaver = person(unit, grant("statistician", trials[0]))
    form = {"name": "kept at home", "role": "statistician", "trial": trials[0].id}
    assert "Your role issues" in text_of(leaver.post("/tokens/new", form, key="1", trial=trials[1].id))
    secret = re.search(r"uw_\w{64}", leaver.post("/tokens/new", form, key="2").text)[0]
    body(Caller(unit.client, secret, "/v1").post("/tokens", form | {"name": "its copy"}), 201)
    page = signed_in(unit, "admin").post(f"/people/{leaver.id}/close", sure="on")
    listed = re.findall(r'/revoke"><bdi>([^<]+)', page.text)
    assert ("is closed" in text_of(page), listed) == (True, ["kept at home", "its copy"])


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM users WHERE id = %s",
        "UPDATE users SET email = 'x@example.org' WHERE id = %s",
        "UPDATE users SET closed_at = NULL WHERE id = %s",
        "DELETE FROM grants WHERE user_id = %s",
        "UPDATE grants SET ended_at = NULL WHERE user_id = %s",
    ],
)
def test_the_database_keeps_accounts_and_grants(unit, admin, statement):
    user = invited(unit, grant("site"))
    body(admin.request("DELETE", f"/users/{user.id}"))
    with pytest.raises(psycopg.Error, match="never deleted"):
        sql(unit.service.database.url, statement, [user.id])


def test_an_auditor_lists_who_held_which_role_when(unit, admin):
    trial, other = unit.draft(), unit.draft()
    early, outsider = invited(unit, grant("site", trial)), invited(unit, grant("site", other))
    body(admin.request("DELETE", f"/users/{early.id}"))
    between = now().isoformat()
    late, everywhere = invited(unit, grant("board", trial)), invited(unit, grant("auditor"))
    auditor, ours = unit.caller("auditor", trial.id), {one.id for one in (early, outsider, late, everywhere)}

    def holders(**query):
        return [one["user_id"] for one in auditor.everything("/grants", **query) if one["user_id"] in ours]

    assert holders() == [early.id, late.id, everywhere.id]
    assert (holders(until=between), holders(since=between)) == ([early.id], [late.id, everywhere.id])
    refusal(auditor.get("/grants", trial=other.id), 403)
    told = {event["data"].get("user_id") for event in auditor.everything("/audit", limit=1000)}
    assert told & ours == ours - {outsider.id}


def test_a_nurse_at_two_sites_chooses_and_a_form_keeps_its_site(unit):
    trial, other = unit.trial(sites=["paris", "lyon"]), unit.trial()
    nurse = person(unit, grant("site", trial, "paris"), grant("site", trial, "lyon"), grant("board", other))
    paris, lyon, _ = nurse.grants
    assert {trial.id, other.id} == set(re.findall(r'href="/trials/([\w-]+)"', nurse.get("/trials").text))
    assert opens(nurse, other, "looks")
    assert nurse.get(f"/trials/{trial.id}/randomize").url.path == "/account/role"
    assert f'name="grant" value="{paris}"' in nurse.post("/account/role", chosen=paris).text
    nurse.post("/account/role", chosen=lyon)
    form = {"id": "P1", "covariates.sex": "F", "covariates.age": "50", "grant": paris}
    review = nurse.post(f"/trials/{trial.id}/randomize", form)
    assert f'name="grant" value="{paris}"' in review.text
    nurse.post("/account/role", chosen=lyon)
    page = nurse.post(str(review.url), grant=paris)
    assert body(trial.statistician.get("/participants/P1"))["site"] == "paris", text_of(page)
    body(unit.caller("admin").request("DELETE", f"/users/{nurse.id}/grants/{paris}"))
    assert nurse.post(f"/trials/{trial.id}/randomize", form | {"id": "P2"}).status_code == 403


def test_a_persons_refusals_are_logged_under_their_name(unit):
    trial = unit.trial()
    nurses = [person(unit, grant("site", trial)) for _ in range(2)]
    for nurse in nurses * 2:
        assert nurse.get(f"/trials/{trial.id}/state").status_code == 403
    assert [event["actor"]["user_id"] for event in trial.events(type="access_refused")] == [
        one.id for one in nurses
    ]


def test_a_team_is_invited_from_a_pasted_list_or_nobody_is(unit):
    trial = unit.trial(sites=["paris", "lyon"])
    visitor, (a, b, c, d) = signed_in(unit, "admin", trial.id), (address() for _ in range(4))
    lines = [
        "Name\tE-mail\tSite",
        f"Nurse A\t{a}\tLyon",
        "",
        f'"B, Nurse" <{b}>;',
        f"{c}; Nurse C",
        f"Nurse A, {a}",
    ]
    form = {"role": "site", "trial": trial.id, "site": "paris"}
    bad = [f"Nurse D, {d}, rome", "Nurse E", f"Nurse F, {a}", f"D, Nurse, {d}"]
    page = visitor.post("/people/team", form, people="\r\n".join(lines + bad))
    assert sorted(set(re.findall(r"line (\d+)", text_of(page)))) == ["10", "7", "8", "9"]
    assert unit.caller("admin", trial.id).everything("/users") == []
    page = visitor.post("/people/team", form, people="\r\n".join(lines))
    assert len(re.findall("/welcome", page.text)) == 3
    assert [
        (user["name"], user["email"], [one["site"] for one in user["grants"]])
        for user in unit.caller("admin", trial.id).everything("/users")
    ] == [("Nurse A", a, ["lyon", "paris"]), ("B, Nurse", b, ["paris"]), ("Nurse C", c, ["paris"])]


def test_the_closed_report_names_a_person_who_read_results_and_who_gave_the_role(unit):
    trial = unit.trial(monitoring={"looks": [0.5, 1]})
    trial.record(trial.enroll("P1")["id"], "alive")
    chief = person(unit, grant("statistician", trial), name="Chief <x-y> Statistician")
    form = {"name": "Second Reader", "email": address(), "role": "statistician", "trial": trial.id}
    link = re.search(r"http\S+key=\w+", chief.post("/people/new", form).text)[0]
    assert opens(chief.elsewhere().accept(link), trial, "state")
    trial.look(1, reason="early")
    report = text_of(trial.board.get("/looks/1/report", edition="closed", format="html"))
    assert re.search("Second Reader.{0,200}Chief <x-y> Statistician", report)
    for page in ("/people", f"/people/{chief.id}", "/roles", "/account", "/log", "/tokens/new"):
        reply = chief.get(page)
        assert (reply.status_code, "<x-y>" in reply.text) == (200, False), page
