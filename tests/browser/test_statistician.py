from playwright.sync_api import expect

expect.set_options(timeout=60_000)  # a job waits for the server's worker


def click(page, name):
    page.get_by_role("link", name=name).or_(page.get_by_role("button", name=name)).first.click()


def test_a_look_is_taken_once_tested_acted_on_and_read_by_the_board(unit, sign_in):
    trial = unit.trial(arms=["control", "<i>new</i>"], sample_size=24, monitoring={"looks": [0.5, 1]})
    for number in range(12):
        if number < 2:  # so that the arms can be compared, whatever is drawn
            trial.manual(f"p{number}", ["control", "<i>new</i>"][number])
        else:
            trial.enroll(f"p{number}", sex="FM"[number % 2])
        trial.record(f"p{number}", "alive" if number % 3 else "dead")
    page = sign_in("statistician", trial.id)
    expect(page.get_by_role("img", name="Dot chart")).to_have_count(3)
    click(page, "Looks")
    click(page, "Take the next look")
    page.get_by_label("cannot be undone").check()
    page.get_by_role("button", name="Take look 1").dblclick()
    page.get_by_label("Repeats").fill("99")
    assert len(trial.events(type="look_taken")) == 1
    click(page, "Run the test")
    expect(page.get_by_text("assigned afresh 99 times")).to_be_visible()
    click(page, "Back to look 1")
    click(page, "Closures")
    page.get_by_label("Arm", exact=True).select_option("<i>new</i>")
    page.get_by_label("Where").select_option(label="sex M")
    page.get_by_label("Reason").fill("the board's advice")
    click(page, "Review the closure")
    expect(page.get_by_text("1 of the 2 strata will stop enrolling")).to_be_visible()
    click(page, "Close the arm for good")
    expect(page.get_by_role("rowheader", name="<i>new</i>")).to_be_visible()

    board = sign_in("board", trial.id, phone=True)
    expect(board.get_by_text("No boundary is crossed at this look.")).to_be_visible()
    assert board.evaluate("document.documentElement.scrollWidth") <= 375
    board.locator("a[href$='looks/1/report?edition=closed&format=html']").click()
    expect(board.get_by_text("CLOSED REPORT").first).to_be_visible()


def start_simulation(page, trial, replications):
    page.goto(f"/jobs/new/simulation?trial={trial.id}")
    click(page, "Continue")
    page.get_by_label("Success rate on control").fill("0.3")
    page.get_by_label("Success rate on treatment").fill("0.6")
    page.get_by_label("Trials to simulate").fill(str(replications))
    click(page, "Run the simulation")


def test_a_job_is_followed_without_moving_the_focus_and_compared(unit, sign_in):
    trial = unit.draft(sample_size=40)
    page = sign_in("statistician", trial.id)
    start_simulation(page, trial, 200)
    page.get_by_text("What was asked").focus()
    expect(page.get_by_role("link", name="Open the full report")).to_be_visible()
    expect(page.get_by_text("What was asked")).to_be_focused()
    click(page, "Run again with changes")
    click(page, "Run the simulation")
    expect(page.get_by_role("link", name="Open the full report")).to_be_visible()
    click(page, "Simulations")
    for row in range(2):
        page.get_by_role("checkbox").nth(row).check()
    click(page, "Compare those ticked")
    expect(page.get_by_role("heading", name="2 simulations side by side")).to_be_visible()


def test_a_job_is_followed_and_cancelled_without_javascript(unit, sign_in):
    trial = unit.draft()
    page = sign_in("statistician", trial.id, java_script_enabled=False)
    start_simulation(page, trial, 1_000_000)
    click(page, "Refresh")
    click(page, "Cancel this job")
    expect(page.get_by_text("It was cancelled")).to_be_visible()
