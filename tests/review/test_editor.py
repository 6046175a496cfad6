"""The editor in Chromium, and its server."""

import io
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from e2e.audio.reading import read_audio
from e2e.project.queue import queue_order
from e2e.review.app import DraftingState
from e2e.review.server import serve_editor
from e2e.web.sockets import bind
from tests.browser import check_accessibility, chromium, expect, narrow_window
from tests.review.projects import all_segments, current, drafted_project, edit
from tests.serving.clients import until
from tests.tones import RATE

SPY = "window.Audio = function () { return (window.sound = document.createElement('audio')); };"
MEDDLE = """async (url) => {
  const read = await fetch(`${url}api/segments/1`).then(() => true, () => false);
  const sound = document.createElement("audio");
  sound.src = `${url}api/recordings/1/audio?start=0&end=1`;
  const heard = await new Promise((resolve) => {
    sound.onloadedmetadata = () => resolve(true);
    sound.onerror = () => resolve(false);
  });
  return [read, heard];
}"""
POST = """([url, edit]) => fetch(`${url}api/edits`,
  {method: "POST", mode: "no-cors", body: JSON.stringify(edit)},
).then(() => {}, () => {})"""


@pytest.fixture(scope="module")
def browser():
    with chromium("--autoplay-policy=no-user-gesture-required") as browser:
        yield browser


@pytest.fixture
def site(tmp_path):
    """A project whose editor can be stopped, and started again at the same address."""
    project, _ = drafted_project(tmp_path, counts=(6, 3))
    site = SimpleNamespace(project=project, port=0)
    with ExitStack() as stack:

        def start(key=None):
            listener = stack.enter_context(bind("127.0.0.1", site.port))
            site.port = listener.getsockname()[1]
            site.url = stack.enter_context(serve_editor(project, listener, DraftingState(), key))

        site.start, site.stop = start, stack.close
        site.queue = [next(s for s in all_segments(project) if s.id == id_) for id_ in queue_order(project)]
        start()
        yield site


@pytest.fixture
def window(browser):
    with narrow_window(browser) as context:
        context.add_init_script(SPY)
        yield context


def opened(window, site):
    page = window.new_page()
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(site.url)
    expect(page.locator("#text")).to_be_focused()
    return page


def saved(page):
    expect(page.locator("#saved")).to_have_text("All edits are saved.")


def test_the_queue_is_worked_through_by_keyboard(window, site):
    page, project = opened(window, site), site.project
    text, press = page.locator("#text"), page.keyboard.press
    first, second, third, fourth = site.queue[:4]
    expect(text).to_have_value(first.text)
    expect(page.locator("#context .selected .doubtful").first).to_have_text("dab")
    until(lambda: page.evaluate("sound.played.length && sound.paused"))
    played = page.evaluate("sound.played.end(0) - sound.played.start(0)")
    assert played == pytest.approx(first.seconds, abs=0.4)
    press("Alt+s")
    press("Control+Enter")
    until(lambda: page.evaluate("!sound.paused && sound.playbackRate < 1"))
    press("Escape")
    until(lambda: page.evaluate("sound.paused"))

    press("Control+a")
    page.keyboard.type("<b>Ça va</b>")
    press("Enter")
    expect(text).to_have_value(second.text)
    press("PageDown")
    expect(text).to_have_value(third.text)
    press("Alt+u")
    expect(text).to_have_value(fourth.text)
    saved(page)
    assert [current(project, each).status for each in (first, second, third)] == [
        "checked",
        "unchecked",
        "unusable",
    ]
    assert current(project, first).text == "<b>Ça va</b>" and queue_order(project)[-1] == second.id
    press("Alt+z")
    expect(text).to_have_value(third.text)
    assert current(project, third).status == "unchecked"
    for left in range(len(site.queue) - 2, 0, -1):
        press("Enter")
        until(lambda: len(queue_order(project)) == left)  # noqa: B023
    assert queue_order(project) == [second.id]
    expect(text).to_have_value(second.text)
    press("Enter")
    expect(page.locator("#empty")).to_contain_text("Nothing is waiting")
    expect(page.locator("#progress")).to_contain_text("0.3 of 0.3 minutes")
    assert not queue_order(project)


def test_segments_are_reshaped_named_searched_and_exported(window, site):
    page, project = opened(window, site), site.project
    text, press = page.locator("#text"), page.keyboard.press
    segment = site.queue[0]
    head = segment.text.split()[0]
    text.evaluate("(field, at) => field.setSelectionRange(at, at)", len(head))
    press("Alt+x")
    expect(text).to_have_value(head)
    press("Alt+m")
    expect(text).to_have_value(segment.text)
    press("Alt+l")
    until(lambda: current(project, segment).end == pytest.approx(segment.end + 0.1))

    press("Alt+n")
    expect(page.locator("#speaker")).to_be_focused()
    page.keyboard.type("Ann")
    press("Enter")
    expect(text).to_be_focused()
    press("Alt+w")
    lines = page.locator("#transcript p")
    own = [each for each in all_segments(project) if each.recording == segment.recording]
    expect(lines).to_have_count(len(own))
    expect(page.locator("#transcript .selected")).to_have_count(1)
    page.locator("#speaker").fill("Ann Lee")
    page.get_by_role("button", name="in all recordings").click()
    expect(page.locator("#transcript .selected .label")).to_contain_text("Ann Lee")

    expect(page.locator("#message")).to_have_text("Ann is now Ann Lee.")
    press("Alt+r")
    page.keyboard.type("DAB")
    press("Enter")
    count = sum("dab" in each.text.split() for each in all_segments(project))
    expect(page.locator("#found p")).to_have_count(count)
    page.locator("#replacement").fill("Dab")
    press("Enter")
    expect(text).to_have_value(segment.text.replace("dab", "Dab"))
    check_accessibility(page)

    lines.first.locator(".word").last.click()
    until(lambda: page.evaluate("!sound.paused"))
    expect(lines.nth(1).locator(".playing")).to_have_count(1)  # it plays on into the next segment
    page.locator("#format").select_option("vtt")
    with page.expect_download() as started:
        page.get_by_role("button", name="Export").click()
    assert (
        started.value.suggested_filename.endswith(".vtt")
        and "<v Ann Lee>" in started.value.path().read_text()
    )


def test_an_input_method_keeps_its_keys_and_right_to_left_text_its_direction(window, site):
    page = opened(window, site)
    text, tools = page.locator("#text"), window.new_cdp_session(page)
    text.fill("")
    tools.send("Input.imeSetComposition", {"text": "にほん", "selectionStart": 3, "selectionEnd": 3})
    tools.send("Input.dispatchKeyEvent", {"type": "rawKeyDown", "key": "Enter", "code": "Enter"})
    page.keyboard.insert_text("日本")
    saved(page)
    assert (current(site.project, site.queue[0]).text, current(site.project, site.queue[0]).status) == (
        "日本",
        "unchecked",
    )
    text.fill(pointed := "שָׁלוֹם עוֹלָם")
    expect(page.locator("#context .selected .word")).to_have_text(pointed.split())
    for locator in (text, page.locator("#context .selected .text")):
        expect(locator).to_have_css("direction", "rtl")
    assert current(site.project, site.queue[0]).text == pointed


def test_edits_outlive_a_stopped_server_and_a_closed_tab(window, site):
    page = opened(window, site)
    first, second = site.queue[:2]
    until(
        lambda: page.evaluate(
            "performance.getEntriesByType('resource').filter(r => /audio/.test(r.name)).length > 2"
        )
    )
    site.stop()
    page.locator("#text").fill("one")
    page.keyboard.press("Enter")
    expect(page.locator("#text")).to_have_value(second.text)
    page.locator("#text").fill("two")
    expect(page.locator("#saved")).to_contain_text("Not saved yet. The server cannot be reached.")
    page.close()
    site.start()
    page = opened(window, site)
    saved(page)
    assert [(current(site.project, s).text, current(site.project, s).status) for s in (first, second)] == [
        ("one", "checked"),
        ("two", "unchecked"),
    ]
    assert not page.evaluate("localStorage.length")


def test_a_second_tab_never_overwrites_in_silence(window, site):
    page = opened(window, site)
    edit(site.project, "write", site.queue[0], text="theirs", speaker="")
    page.locator("#text").fill("mine")
    expect(page.locator("#conflicts blockquote")).to_have_text(["theirs", "mine"])
    expect(page.locator("#saved")).to_contain_text("Not saved")
    page.reload()
    expect(page.locator("#conflicts blockquote")).to_have_text(["theirs", "mine"])
    expect(page.locator("#text")).not_to_have_value("")
    page.get_by_role("button", name="Save mine").click()
    until(lambda: current(site.project, site.queue[0]).text == "mine")
    saved(page)


def test_another_site_can_neither_read_nor_change_the_project(window, site, tmp_path):
    before = all_segments(site.project)
    change = {
        "project": site.project.id,
        "id": "a",
        "editor": "b",
        "action": "unusable",
        "segment": 1,
        "revision": "",
    }
    with (
        bind("127.0.0.1", 0) as listener,
        serve_editor(site.project, listener, DraftingState()) as other_site,
    ):
        page = window.new_page()
        for origin, is_let_in in ((other_site, False), (site.url, True)):
            page.goto(
                f"{origin}api/queue"
            )  # any document of that origin, and this one has no policy of its own
            assert page.evaluate(MEDDLE, site.url) == [is_let_in, is_let_in]
        page.goto(f"{other_site}api/queue")
        page.evaluate(POST, [site.url, change])
    assert all_segments(site.project) == before
    assert window.request.get(f"{site.url}api/queue", headers={"Host": "rebound.example"}).status == 403


def test_the_routes_serve_the_projects_audio_and_refuse_all_else(window, site):
    def get(path):
        return window.request.get(f"{site.url}api/{path}")

    samples, rate = soundfile.read(io.BytesIO(get("recordings/1/audio?start=1&end=2.5").body()))
    original = read_audio(site.project.recordings()[0].absolute_path, RATE, 1, 1.5)
    assert rate == RATE and np.corrcoef(samples, original)[0, 1] > 0.999
    for path in (
        "9/audio?start=0&end=1",
        "1/audio?start=nan&end=1",
        "1/audio?start=0&end=1e9",
        "1/export?format=exe",
    ):
        assert get(f"recordings/{path}").status == 400
    assert get(f"segments/{10**30}").status == get("../project.sqlite").status == 404
    base = {"project": site.project.id, "id": "a", "editor": "b", "segment": 1, "revision": ""}
    for wrong in ([], {}, base | {"action": "drop"}, base | {"action": "move", "start": "0", "end": 1}):
        assert (
            window.request.post(
                f"{site.url}api/edits", data=wrong, headers={"Content-Type": "application/json"}
            ).status
            == 400
        )
    site.stop()
    site.start("s3&cret")
    assert window.request.get(f"{site.url.partition('#')[0]}api/queue").status == 401
    opened(window, site)
