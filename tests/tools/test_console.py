"""The console in headless Chromium. Screenshots go into the folder that MUSTER_SCREENSHOTS names, if any."""

import os
import re
import shutil
from pathlib import Path

import pytest
from admin_rig import READ_TOKEN, TOKEN, eventually, path, site_fixture  # noqa: F401
from playwright.sync_api import expect, sync_playwright

from rigs.ims_core import group_document
from rigs.mcptt_site import uri

FIRE = path("groups", uri("fire"))
MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, site, request):
    """It fails the test for an error in a script, a breach of the page's policy, or a request to another host."""
    faults, page = [], browser.new_page(viewport={"width": 1440, "height": 900})
    page.on("pageerror", faults.append)
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.on("request", lambda sent: site.url in sent.url or faults.append(sent.url))
    yield page
    if folder := os.environ.get("MUSTER_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{request.node.name}.png"))
    page.close()
    assert faults == []


def sign_in(page, site, token=TOKEN, place=""):
    page.goto(site.url + place)
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")
    expect(page.locator("#state")).to_have_text("Ready")


def press(page, name, confirmation):
    page.get_by_role("button", name=name).click()
    page.get_by_role("dialog").get_by_role("button", name=confirmation).click()


def test_it_watches_live_calls_and_acts_on_them(page, site):
    site.group("flood", ["medic", "chief", "pump"], required=["chief"], tng1=50)
    sign_in(page, site.start(mcptt='tng2 = "10m"'))
    expect(page.get_by_text("No calls now")).to_be_visible()
    site.radios.answers["chief"] = 180
    site.radios.call(indication="emergency", talks=True)
    site.radios.dial("medic", "flood")
    cards = page.get_by_role("region", name="Live calls").get_by_role("link")
    expect(cards).to_have_text([re.compile("^fire.*engine has the floor.*TNG2"), re.compile("^flood.*1 ringing.*TNG1")])
    expect(page.get_by_role("region", name="Emergencies")).to_contain_text("raised by engine")
    expect(page).to_have_title(re.compile(r"^\(1\) Emergency"))
    tng1 = cards.last.get_by_role("timer")
    first = float(tng1.inner_text().split()[1])
    eventually(lambda: float(tng1.inner_text().split()[1]) < first <= 50)

    page.keyboard.press("j")
    page.keyboard.press("Enter")
    people = page.get_by_role("list", name="Participants").get_by_role("listitem")
    expect(people).to_have_text([re.compile(f"^{words}") for words in ("dispatchJoined", "engineTalking", "ladder")])
    people.last.hover()
    press(page, "Expel ladder", "Expel")
    expect(people).to_have_count(2)
    press(page, "Clear the emergency of fire", "Clear")
    expect(page.get_by_role("region", name="Emergencies")).to_be_hidden()
    press(page, "End call", "End call")
    site.records(1)
    page.get_by_role("link", name="See how it went").click()
    expect(page.locator(".verdict")).to_contain_text("the operator ended it")


def test_it_explains_a_failed_call_by_keyboard_alone(page, site):
    site.group("fire", ["engine", "dispatch", "ladder"], required=["dispatch"], tng1=1)
    site.start().radios.answers["dispatch"] = 180
    site.radios.call(expected=480)
    site.radios.call("outsider", expected=403)
    site.records(2)
    sign_in(page, site, READ_TOKEN)
    for key in "2/":
        page.keyboard.press(key)
    page.keyboard.type("DISPATCH")
    expect(page.locator(".row")).to_have_count(1)
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".verdict")).to_contain_text("Abandoned: dispatch, a required member, did not answer in ")
    steps = page.get_by_role("list", name="Messages of the call").get_by_role("listitem")
    course = [
        "INVITE from engine",
        "180 Ringing from dispatch",
        "TNG1 expires",
        "(112 group call",
        "CANCEL to dispatch",
    ]
    expect(steps).to_contain_text(course)
    expect(page.get_by_role("button", name="Trace")).to_have_count(0)
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").press("Enter")
    assert len(Path(download.value.path()).read_text().splitlines()) == 2

    expect(page.locator("html")).to_have_css("background-color", "rgb(243, 245, 249)")
    page.keyboard.press("t")
    page.reload()
    expect(page.locator("html")).to_have_css("background-color", "rgb(12, 16, 24)")
    expect(page.locator(".verdict")).to_be_visible()


def test_it_edits_a_group_and_never_overwrites_anothers_edit(page, site):
    sign_in(page, site.start(), place="#/groups")
    page.get_by_role("link", name="fire").click()
    page.get_by_label("Name", exact=True).fill(MARKUP)
    page.get_by_label("New member").fill("medic")
    page.keyboard.press("Enter")
    page.get_by_label("medic is required").check()
    page.get_by_label("Make emergency calls").uncheck()
    page.get_by_role("button", name="Remove ladder").click()
    page.get_by_role("button", name="Save").click()
    expect(page.locator(".row b")).to_have_text(MARKUP)
    assert b'<gi:encoding name="AMR-WB"/>' in site.api.send("GET", FIRE).body
    site.radios.call("ladder", expected=403)
    site.radios.call("medic", expected=403, indication="emergency")
    site.radios.answers["medic"] = 486
    site.radios.call(expected=486)

    theirs = group_document("fire", ["chief"])
    assert site.api.send("PUT", FIRE, theirs).status == 200
    page.get_by_label("Most participants").fill("9")
    page.keyboard.press("Enter")
    expect(page.get_by_text("someone else has changed this group")).to_be_visible()
    assert site.api.send("GET", FIRE).body.decode() == theirs
    page.get_by_role("button", name="Revert").click()
    expect(page.get_by_label("Name of chief")).to_be_visible()

    page.get_by_role("link", name="New group").click()
    page.get_by_label("Group ID").fill(uri("flood"))
    for member in ("chief", "pump"):
        page.get_by_label("New member").fill(member)
        page.keyboard.press("Enter")
    page.get_by_role("button", name="Save").click()
    expect(page.locator(".row")).to_have_count(2)
    site.radios.call("chief", "flood", indication="emergency")


def test_it_pages_and_searches_many_groups(page, site):
    """MUSTER_GROUPS=100000 runs it at full size."""
    count = int(os.environ.get("MUSTER_GROUPS", 1000))
    documents = [group_document(f"patrol-{n:06}", [f"car-{n}-front", f"car-{n}-rear"]) for n in range(count)]
    assert site.start().api.send("POST", path("groups"), {"documents": documents}).status == 200
    sign_in(page, site, place="#/groups")
    expect(page.get_by_role("region", name="Groups")).to_contain_text(f"{count + 1:,}")
    page.get_by_role("button", name="Next").click()
    expect(page.locator(".row b")).to_have_text([f"patrol-{n:06}" for n in range(49, 99)])
    page.get_by_label("Search by user or group").fill(f"car-{count - 1}-rear")
    page.get_by_role("link", name=f"patrol-{count - 1:06}").click()
    expect(page.get_by_label(f"Name of car-{count - 1}-front")).to_be_visible()


def test_it_says_why_a_reload_failed_and_when_the_server_is_gone(page, site):
    sign_in(page, site.start(), place="#/server")
    site.rewrite(more="[recods]")
    page.get_by_role("button", name="Reload").click()
    expect(page.get_by_role("region", name="Server")).to_contain_text("recods")
    expect(page.get_by_role("region", name="Audit log")).to_contain_text("POST /api/v1/reload")
    site.server.stop()
    expect(page.get_by_text("The server does not answer")).to_be_visible()
    site.start()
    expect(page.locator("#state")).to_have_text("Ready")
