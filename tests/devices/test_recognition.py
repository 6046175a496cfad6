"""Every command that recognises, on a second device: the CPU's words, and few copies back to the host."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

import e2e
from e2e.audio.reading import Clip
from e2e.recognizers.backends.torch.heads import _DeviceStepper
from e2e.serving import Access, Limits
from e2e.serving.server import Server, bind
from e2e.serving.vosk import DEFAULT_RATE
from tests import pretrained, tones
from tests.serving.clients import PATIENCE, Client, until, wav
from tests.simulated_device import counting_copies, largest_tensor

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXTS = ["bad ace", "cab", "dab bed ace", "bed"]
CLIPS = [Clip(tones.say(text, np.random.default_rng(0))) for text in TEXTS]
STORED_MODELS = {
    "las": FIXTURES / "las-v1.e2e",
    "untouched_whisper": FIXTURES / "f3c84c2/adapted/base.e2e",
    "adapted_whisper": FIXTURES / "f3c84c2/adapted/model.e2e",
}


@pytest.fixture
def model(request):
    return STORED_MODELS.get(request.param) or request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "talk.wav"
    soundfile.write(path, CLIPS[2].samples, tones.RATE)
    return path


@pytest.fixture
def on_both(cli, device):
    """Runs a command on the second device and on the CPU, and returns what each printed."""

    def run(*arguments):
        there, here = device.command(*arguments), cli(*arguments, "--device", "cpu")
        assert (there.status, here.status) == (0, 0), there.err + here.err
        assert there.err.startswith(f"Recognising on {device.name}")
        assert here.err.startswith("Recognising on the CPU in float32.")
        return there.out, here.out

    return run


def without_scores(printed):
    """Returns the lines of JSON without their confidences, whose last digits may differ between devices."""

    def drop(row):
        return {name: value for name, value in row.items() if name in ("text", "start", "end", "words")}

    return [json.loads(line, object_hook=drop) for line in printed.splitlines()]


@pytest.mark.parametrize(
    ("model", "search"),
    [
        *(("toy_hybrid", f"--search {search}") for search in ("greedy", "ctc", "attention")),
        ("toy_transducer", "--search transducer"),
        ("las", "--search attention"),
        # A random decoder would otherwise end at once.
        ("untouched_whisper", "--search attention --length-bonus 3"),
        ("adapted_whisper", "--search ctc --length-bonus 9"),
        ("random_wav2vec2", "--search ctc"),
    ],
    indirect=["model"],
)
def test_transcribe_and_align_give_the_cpus_words_and_times(on_both, model, search, recording):
    flags = *search.split(), "--beam", 2, "--format", "json", "--vad", "off"
    for command in (("transcribe", model, recording), ("align", model, recording, TEXTS[2])):
        there, here = map(without_scores, on_both(*command, *flags))
        assert there == here and here[0]["text"]


@pytest.mark.parametrize("name", ["lm-lstm-v1.e2e", "lm-transformer-v1.e2e", "causal"])
def test_a_neural_lm_gives_the_cpus_words(on_both, name, recording, tmp_path):
    lm = pretrained.causal_lm(tmp_path) if name == "causal" else FIXTURES / name
    there, here = on_both("transcribe", STORED_MODELS["las"], recording, "--lm", lm, "--beam", 3)
    assert there == here and here.strip()


def test_stream_and_spot_give_the_cpus_results(on_both, toy_transducer, recording):
    there, here = map(without_scores, on_both("stream", toy_transducer, recording))
    assert there == here and here[-1]["text"] == TEXTS[2]
    there, here = map(without_scores, on_both("spot", toy_transducer, recording, "--keyword", "bed"))
    assert there == here and len(here) == 1


def test_tuned_settings_name_no_device_and_evaluate_as_on_the_cpu(device, toy_hybrid, toy_data, tmp_path):
    dev, tuned = toy_data / "dev.jsonl", tmp_path / "tuned.yaml"
    lm = FIXTURES / "f3c84c2/scratch/lm.bin"
    assert device.command("tune", toy_hybrid, dev, "--lm", lm, "--trials", 2, "--out", tuned).status == 0
    assert device.name not in tuned.read_text()
    assert (
        device.command("evaluate", toy_hybrid, dev, "--config", tuned, "--out", tmp_path / "there").status
        == 0
    )
    here = e2e.evaluate(toy_hybrid, dev, config=tuned, device="cpu")
    rows = map(json.loads, (tmp_path / "there" / "hyp.jsonl").read_text().splitlines())
    assert {row["id"]: row["text"] for row in rows} == {id: each.text for id, each in here.hypotheses.items()}


def serve_one_upload(path, text):
    model = e2e.load(path)
    server, listener = Server(model, "chords", Limits(), Access(), DEFAULT_RATE), bind("127.0.0.1", 0)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        until(lambda: server.started)
        return model.describe_runtime(), Client(listener.getsockname()[1]).upload(wav(text)).json["text"]
    finally:
        server.should_exit = True
        thread.join(PATIENCE)


def test_the_server_recognises_on_the_device(device, toy_hybrid):
    runtime, text = device.run(serve_one_upload, toy_hybrid, "bad ace")
    assert device.name in runtime and text == "bad ace"


def recognize(path, **settings):
    return [each.text for each in e2e.load(path, **settings).recognize(CLIPS)]


@pytest.mark.parametrize("model", ["toy_hybrid", "toy_transducer"], indirect=True)
def test_float16_gives_the_same_words(device, model):
    assert device.run(recognize, model, precision="float16") == TEXTS


def count_copies(path, search):
    """Returns the copies back while encoding and while searching, and the number of the decoder's steps."""
    model = e2e.load(path, search=search, beam=3, length_bonus=3.0)
    model.recognize(CLIPS[:1])  # a transducer's predictor and joiner come to the CPU once
    steps = []
    on_device = _DeviceStepper._on_device

    def counted(stepper, tokens):
        steps.extend([tokens.shape] if tokens.ndim == 2 else [])
        return on_device(stepper, tokens)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_DeviceStepper, "_on_device", counted)
        with counting_copies() as encoding:
            encoded = model.encode(CLIPS)
        with counting_copies() as searching:
            model.decode_texts(encoded, model.settings)
    return encoding, searching, len(steps)


@pytest.mark.parametrize(
    "model", ["toy_hybrid", "las", "untouched_whisper", "adapted_whisper"], indirect=True
)
def test_an_attention_search_copies_back_once_for_each_step(device, model):
    if not device.is_simulated:
        pytest.skip("only the simulated device counts its copies")
    _, searching, steps = device.run(count_copies, model, "attention")
    assert steps > 3
    assert searching.count <= steps + 2, searching.places


def test_whisper_copies_back_neither_its_encoders_output_nor_all_its_scores(device, random_whisper):
    if not device.is_simulated:
        pytest.skip("only the simulated device counts its copies")
    encoding, searching, steps = device.run(count_copies, random_whisper, "attention")
    vocabulary = len(e2e.load(random_whisper, device="cpu").heads["attention"].vocabulary.pieces)
    all_scores_bytes = 4 * len(CLIPS) * 3 * vocabulary
    assert encoding.bytes < 500, encoding.places
    assert searching.bytes / steps < all_scores_bytes / 3


@pytest.mark.parametrize(
    ("model", "search"), [("toy_transducer", "transducer"), ("random_wav2vec2", "ctc")], indirect=["model"]
)
def test_a_frame_synchronous_search_copies_nothing_back(device, model, search):
    if not device.is_simulated:
        pytest.skip("only the simulated device counts its copies")
    encoding, searching, _ = device.run(count_copies, model, search)
    assert encoding.count <= 10, encoding.places
    assert searching.count == 0, searching.places


def recognize_with_little_memory(path, clips, size_bytes):
    model = e2e.load(path)
    with largest_tensor(size_bytes):
        try:
            return [each.text for each in model.recognize(clips)]
        except e2e.InputError as error:
            return str(error)


def test_too_little_memory_halves_the_batch_and_then_names_a_flag(device, toy_hybrid):
    if not device.is_simulated:
        pytest.skip("only the simulated device's memory can be limited")
    assert "--device cpu" in device.run(recognize_with_little_memory, toy_hybrid, CLIPS, 1000)
    clips = CLIPS[2:3] * 16
    all_samples_bytes = sum(clip.samples.nbytes for clip in clips)
    assert (
        device.run(recognize_with_little_memory, toy_hybrid, clips, all_samples_bytes - 1) == TEXTS[2:3] * 16
    )


@pytest.mark.parametrize("kind", ["tdt", "ctc", "moonshine"])
def test_parakeet_and_moonshine_give_the_cpus_words(on_both, kind, recording, tmp_path):
    model = pretrained.moonshine(tmp_path) if kind == "moonshine" else pretrained.parakeet(tmp_path, kind)
    flags = "--beam", 2, "--format", "json", "--vad", "off"
    for command in (("transcribe", model, recording), ("align", model, recording, TEXTS[2])):
        there, here = map(without_scores, on_both(*command, *flags))
        assert there == here
    assert here[0]["text"] == TEXTS[2]
