"""A burst of sign-ins while a site enrolls: python -m benchmarks.sign_ins"""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import httpx

from app.accounts.links import use_link
from app.accounts.sign_in import remember_browser
from app.accounts.users import GrantRequest, UserRequest, invite_as_operator
from app.trials.service import Service
from app.web.pages.sign_in import BROWSER_COOKIE
from benchmarks.clients import Timings, enrolling, serving
from benchmarks.trials import ADMIN, open_trial, throwaway

PEOPLE, PASSWORD = 50, "lantern gravel onion thirty"


def browser_of(service: Service, port: int, number: int) -> tuple[httpx.Client, dict[str, str]]:
    """At the sign-in page, with the form filled in. Every second person has used their browser before."""
    request = UserRequest(
        email=f"nurse{number}@example.org", name="Nurse", grants=[GrantRequest(role="site")]
    )
    use_link(service, str(invite_as_operator(service, ADMIN, request).link).partition("=")[2], PASSWORD)
    cookies = {BROWSER_COOKIE: remember_browser(service, "", request.email)} if number % 2 else {}
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}", cookies=cookies, timeout=120, trust_env=False)
    (csrf, *_) = re.findall(r'name="csrf" value="(\w+)"', client.get("/sign-in").text)
    return client, {"csrf": csrf, "email": request.email, "password": PASSWORD}


def main() -> None:
    with throwaway() as installation, serving(service := installation.service) as server:
        open_trial(service, "trial")
        browsers = [browser_of(service, server.port, number) for number in range(PEOPLE)]
        site = [enrolling("trial")]
        server.run("site", site, 50)
        quiet, before = server.run("site", site, 500), server.peak_megabytes()
        start, latencies = time.perf_counter(), []
        with ThreadPoolExecutor(PEOPLE) as threads:
            replies = [threads.submit(client.post, "/sign-in", data=form) for client, form in browsers]
            while not all(reply.done() for reply in replies):
                latencies += server.run("site", site, 10).latencies
        busy = Timings(time.perf_counter() - start, latencies)
        assert [reply.result().status_code for reply in replies] == [303] * PEOPLE
        print(
            f"{PEOPLE} sign-ins took {busy.seconds:.1f} s and {server.peak_megabytes() - before:.0f} MB more"
        )
        print(f"Enrollments meanwhile: {len(latencies)}, the slowest in {busy.milliseconds(100):.0f} ms")
        print(
            f"Their median time, over that without sign-ins: {busy.milliseconds() / quiet.milliseconds():.1f}"
        )


if __name__ == "__main__":
    main()
