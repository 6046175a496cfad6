"""The page in Chromium, whose microphone plays a file."""

import shutil

import numpy as np
import pytest

from e2e.serving import Access
from tests.serving.clients import PATIENCE, encoded, spoken, wav
from tests.tones import RATE
from tests.transcription.fakes import joined, whole_text

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=1000 * PATIENCE)

DROP = """([bytes, name]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
  document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
}"""
USE = """async ([url, bytes]) => {
  const body = new FormData();
  body.set("file", new File([new Uint8Array(bytes)], "a.wav"));
  await fetch(`${url}/v1/audio/transcriptions`, {method: "POST", mode: "no-cors", body}).catch(() => {});
  const socket = new WebSocket(url.replace("http", "ws"));
  return new Promise((resolve) => {
    socket.onopen = () => resolve(true);
    socket.onerror = () => resolve(false);
  });
}"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    speech = tmp_path_factory.mktemp("microphone") / "speech.wav"
    speech.write_bytes(encoded(np.concatenate([spoken("bad cab"), np.zeros(RATE)])))  # in a loop
    flags = ["--disable-gpu", "--disable-quic", f"--use-file-for-fake-audio-capture={speech}"]
    flags += ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    with playwright.sync_playwright() as driver:
        yield (browser := driver.chromium.launch(executable_path=program, args=flags))
        browser.close()


@pytest.fixture
def page(browser):
    page, errors, addresses = browser.new_page(viewport={"width": 360, "height": 700}), [], []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: addresses.append(request.url.removeprefix("blob:")))
    yield page
    assert not errors
    assert all(address.startswith(page.url) for address in addresses)
    page.close()


def download(page, label):
    with page.expect_download() as started:
        page.get_by_role("link", name=label).click()
    return started.value.suggested_filename, started.value.path().read_text()


def test_a_files_words_come_can_be_heard_and_become_subtitles(start, model, page):
    client, (samples, clips) = start(), joined(40)
    page.goto(client.url)
    expect(page.locator("#model")).to_have_text("chords")
    page.evaluate(DROP, [list(b"text"), "<b>notes.wav"])
    expect(page.get_by_role("status")).to_contain_text("<b>notes.wav: is not audio")

    def decode_and_hold(*arguments):
        del model.decode
        model.free.clear()
        return model.decode(*arguments)

    model.decode, audio = decode_and_hold, encoded(samples, format="FLAC")
    page.locator("#file").set_input_files({"name": "talk.flac", "mimeType": "audio/flac", "buffer": audio})
    expect(page.locator("#draft")).to_contain_text(whole_text(clips[:3]))
    model.free.set()
    words = page.locator("#transcript button")
    expect(words).to_have_text(whole_text(clips).split())
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    for label, format in (("SRT", "srt"), ("WebVTT", "vtt")):
        assert download(page, label) == (f"talk.{format}", client.upload(audio, response_format=format).body)

    words.nth(len(whole_text(clips[:5]).split())).click()
    expect(page.locator("#player")).not_to_have_js_property("currentTime", 0)
    expect(page.locator("#player")).to_have_js_property("paused", True)
    start, end = page.locator("#player").evaluate("({played}) => [played.start(0), played.end(0)]")
    assert clips[5][1] < start < clips[5][1] + 0.15 < end < clips[-1][1]


def test_speech_is_shown_live_and_then_kept(start, page):
    client = start(access=Access("s3&cret"))
    page.goto(client.url)
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text("not this server's key")
    page.get_by_label("API key").fill("s3&cret")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Speak").click()
    expect(page.locator("#result")).to_contain_text("cab")
    assert client.health()["streams"] == 1
    page.get_by_role("button", name="Stop").click()
    expect(page.get_by_role("status")).to_have_text("speech.wav: click a word to hear it.")
    name, subtitles = download(page, "SRT")
    assert name == "speech.srt"
    assert "cab" in subtitles


def test_another_sites_page_cannot_use_the_server(start, model, browser):
    client, other_site, page = start(), start(), browser.new_page()
    for site, is_let_in in ((other_site, False), (client, True)):
        page.goto(f"{site.url}/health")  # any document of that origin, and this one has no policy of its own
        assert page.evaluate(USE, [client.url, list(wav("bad"))]) == is_let_in == bool(model.batches)
    page.close()
