"""The page in Chromium, whose microphone plays a file."""

import io
import re

import numpy as np
import pytest
import soundfile

from e2e.serving import Access
from tests.browser import check_accessibility, chromium, expect, narrow_window
from tests.serving.clients import encoded, spoken, until, wav
from tests.tones import RATE
from tests.transcription.fakes import joined, whole_text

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
    speech = tmp_path_factory.mktemp("microphone") / "speech.wav"
    speech.write_bytes(encoded(np.concatenate([spoken("bad cab"), np.zeros(RATE)])))  # in a loop
    flags = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    with chromium(*flags, f"--use-file-for-fake-audio-capture={speech}") as browser:
        yield browser


@pytest.fixture
def page(browser):
    with narrow_window(browser) as window:
        yield window.new_page()


def download(page, label):
    with page.expect_download() as started:
        page.get_by_role("link", name=label).click()
    return started.value.suggested_filename, started.value.path().read_bytes()


def choose(page, **files):
    named = [
        {"name": f"{name}.audio", "mimeType": "audio/x", "buffer": audio} for name, audio in files.items()
    ]
    page.locator("#file").set_input_files(named)


def test_a_files_words_come_play_on_from_a_click_and_become_subtitles(start, model, page):
    client, (samples, clips) = start(), joined(40)
    page.goto(client.url)
    expect(page.locator("#model")).to_have_text("chords")

    def decode_and_hold(*arguments):
        del model.decode
        model.free.clear()
        return model.decode(*arguments)

    model.decode, audio = decode_and_hold, encoded(samples, format="AIFF")  # which Chromium cannot play
    choose(page, talk=audio)
    expect(page.locator("#draft")).to_contain_text(whole_text(clips[:3]))
    expect(page.locator("#jobs")).to_contain_text(re.compile(r"Transcribed \d:\d\d of 1:\d\d, about"))
    model.free.set()
    words = page.locator("#transcript .word")
    expect(words).to_have_text(whole_text(clips).split())
    for label, format in (("SRT", "srt"), ("WebVTT", "vtt")):
        expected = client.upload(audio, response_format=format).body.encode()
        assert download(page, label) == (f"talk.{format}", expected)

    player = page.locator("#player")
    until(lambda: player.evaluate("({duration}) => duration > 60"))
    words.nth(len(whole_text(clips[:5]).split())).click()
    until(lambda: player.evaluate("({currentTime}) => currentTime") > clips[6][1])
    assert player.evaluate("({played}) => played.start(0)") == pytest.approx(clips[5][1], abs=0.15)
    assert page.evaluate("(phrase) => window.find(phrase)", clips[7][0])
    assert not page.locator("#transcript :is(button, a, [tabindex])").count()
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.get_by_role("button", name="Copy").click()
    assert until(lambda: page.evaluate("navigator.clipboard.readText()")) == whole_text(clips)
    check_accessibility(page)


def test_files_are_queued_and_a_transcript_stays_until_another_replaces_it(start, model, page):
    model.__class__ = type("Multilingual", (type(model),), {"selectable_languages": ("fr", "de")})
    page.goto(start().url)
    page.get_by_label("Language").select_option("German")
    model.free.clear()
    choose(page, one=wav("bad"), two=wav("ace"))
    page.evaluate(DROP, [list(wav("cab")), "three.wav"])
    rows, shown = page.locator("#jobs li"), page.locator("#transcript .word")
    rows.nth(1).get_by_role("button", name="Cancel").click()
    model.free.set()
    expect(rows.locator(".note")).to_have_text(["Done.", "Cancelled.", "Done."])
    assert {settings.language for settings in model.met[-2:]} == {"de"}
    expect(shown).to_have_text("cab")
    rows.first.get_by_role("button", name="Show").click()

    page.evaluate(DROP, [list(b"text"), "<b>notes.wav"])
    expect(rows.last).to_contain_text("<b>notes.wav: is not audio")
    page.evaluate("navigator.mediaDevices.getUserMedia = () => Promise.reject(new Error('denied')), 0")
    page.get_by_role("button", name="Speak").click()
    expect(page.get_by_role("status")).to_contain_text("microphone cannot be used")
    expect(shown).to_have_text("bad")
    page.reload()
    expect(shown).to_have_text("bad")
    until(lambda: page.locator("#player").evaluate("({duration}) => duration > 0"))


def test_speech_is_shown_live_and_outlives_a_lost_connection(start, page):
    client = start(access=Access("s3&cret"))
    page.add_init_script(
        "window.WebSocket = class extends WebSocket { constructor(url) { window.socket = super(url); } }"
    )
    page.goto(client.url)
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text("not this server's key")
    page.get_by_label("API key").fill("s3&cret")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Speak").click()
    expect(page.locator("#live")).to_contain_text("cab")
    assert client.health()["streams"] == 1

    page.context.set_offline(True)
    page.evaluate("socket.onclose({code: 1006})")
    expect(page.get_by_role("status")).to_contain_text("Still recording")
    page.get_by_role("button", name="Stop").click()
    expect(page.get_by_role("status")).to_have_text("The microphone is off.")
    name, audio = download(page, "Save the audio")
    assert name == "speech.wav" and soundfile.info(io.BytesIO(audio)).duration > 1
    page.context.set_offline(False)
    page.get_by_role("button", name="Send again").click()
    expect(page.get_by_role("status")).to_have_text("speech.wav: click a word to play from there.")
    assert b"cab" in download(page, "SRT")[1]


def test_another_sites_page_cannot_use_the_server(start, model, browser):
    client, other_site, page = start(), start(), browser.new_page()
    for site, is_let_in in ((other_site, False), (client, True)):
        page.goto(f"{site.url}/health")  # any document of that origin, and this one has no policy of its own
        assert page.evaluate(USE, [client.url, list(wav("bad"))]) == is_let_in == bool(model.batches)
    page.close()
