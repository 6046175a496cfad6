"""Pretrained models against transformers' own forward passes, and all that can be wrong with their files."""

import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import safetensors.torch
import soundfile
import torch
import transformers as hf

import e2e
import lm
from e2e.audio.reading import Clip, read_audio
from e2e.decoding.attention import AttentionDecoding
from lm.ngram.model import NgramModel
from tests import pretrained
from tests.tones import RATE, WORDS, say

CLIPS = [Clip(say(text, np.random.default_rng(0))) for text in ("bad cab ace", "dab")]


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "clip.wav", CLIPS[0].samples, RATE)
    return tmp_path / "clip.wav"


@pytest.fixture(scope="module")
def ngram(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm.bin"
    NgramModel.estimate([WORDS, WORDS[::-1]], 2).save(path)
    return path


@pytest.mark.parametrize("kind", pretrained.CTC_KINDS)
@torch.no_grad()
def test_ctc_models_give_transformers_scores_and_text_also_once_saved(kind, tmp_path):
    folder = pretrained.ctc(tmp_path / kind, kind)
    model, extractor = (
        each.from_pretrained(folder) for each in (hf.AutoModelForCTC, hf.AutoFeatureExtractor)
    )
    e2e.load(folder).save(tmp_path / "model.e2e")
    for ours in (e2e.load(source, search="greedy") for source in (folder, tmp_path / "model.e2e")):
        for clip, encoding, found in zip(CLIPS, ours.encode(CLIPS), ours.recognize(CLIPS), strict=True):
            inputs = extractor(clip.samples, sampling_rate=RATE, return_tensors="pt")
            expected = model(**inputs).logits[0].log_softmax(-1)[: len(encoding.outputs["ctc"])]
            np.testing.assert_allclose(encoding.outputs["ctc"], expected, atol=1e-4)
            text = hf.Wav2Vec2CTCTokenizer.from_pretrained(folder).decode(expected.argmax(-1))
            assert found.text == " ".join(text.replace("<unk>", "").split())
            assert all(0 <= word.start < word.end <= len(clip.samples) / RATE + 0.02 for word in found.words)


def test_mms_takes_the_adapter_and_the_letters_of_its_language(cli, wav, tmp_path):
    letters = {"eng": pretrained.LABELS, "rus": ["<pad>", "<unk>", "|", "я", "ж"]}
    vocabulary = {code: {label: n for n, label in enumerate(each)} for code, each in letters.items()}
    folder = pretrained.ctc(
        tmp_path / "mms", vocabulary=vocabulary, adapter_attn_dim=4, do_stable_layer_norm=True
    )
    adapter = {k: v.detach() for k, v in hf.AutoModelForCTC.from_pretrained(folder)._get_adapters().items()}
    adapter |= {"lm_head.weight": torch.zeros(5, 32), "lm_head.bias": torch.eye(5)[4]}
    safetensors.torch.save_file(adapter, folder / "adapter.rus.safetensors")
    for language in ("rus", "ru"):
        assert cli("transcribe", folder, wav, "--language", language, "--search", "greedy").out == "ж\n"
    assert e2e.load(folder, language="rus", search="greedy").transcribe(wav, language="Russian").text == "ж"
    refused = cli("transcribe", folder, wav, "--language", "russ")
    assert (refused.status, "Did you mean rus?" in refused.err) == (2, True)


@pytest.mark.usefixtures("keeps_loops")
@torch.no_grad()
def test_whisper_scores_as_transformers_does_and_greedy_search_takes_its_best_tokens(random_whisper):
    ours = e2e.load(random_whisper, search="greedy", language="fr")
    model = hf.WhisperForConditionalGeneration.from_pretrained(random_whisper)
    names = ours.tokenizer.pieces
    prompt = [
        names.index(f"<|{name}|>") for name in ("startoftranscript", "fr", "transcribe", "notimestamps")
    ]
    barred = ours.network.decoder.suppressed
    for clip, found in zip(CLIPS, ours.recognize(CLIPS), strict=True):
        features = hf.WhisperFeatureExtractor(chunk_length=3)(
            clip.samples, sampling_rate=RATE, return_tensors="pt"
        )
        logits = model(
            features.input_features, decoder_input_ids=torch.tensor([prompt + list(found.tokens)])
        ).logits
        log_probs = logits[0, 3:].index_fill(1, torch.tensor(barred), -torch.inf).log_softmax(-1)
        assert found.tokens == tuple(log_probs.argmax(-1)[:-1].tolist())
        written = log_probs[range(len(log_probs)), [*found.tokens, ours.tokenizer.end]]
        assert found.score == pytest.approx(written.sum().item(), abs=0.01)


@pytest.mark.parametrize("family", ["random_whisper", "random_wav2vec2"])
@pytest.mark.usefixtures("keeps_loops")
def test_every_lm_adds_its_own_score(family, request, ngram, tmp_path):
    causal = pretrained.causal_lm(tmp_path)
    weights = {"lm_weight": 0.5, "neural_lm_weight": 0.25, "length_bonus": 20, "unknown_penalty": 0}
    ours = e2e.load(request.getfixturevalue(family), lm=ngram, neural_lm=causal, nbest=3, **weights)
    if "attention" in ours.heads:  # numerals have tests of their own
        names = enumerate(ours.tokenizer.pieces)
        ours.network.decoder.suppressed += [
            token for token, name in names if set(name) & set("0123456789²³¹")
        ]
    (best,) = ours.recognize(CLIPS[:1])
    words = ours.normalizer(best.text).split()
    assert words
    assert best.parts["lm"] == pytest.approx(0.5 * lm.load(ngram).score(words), abs=1e-3)
    assert best.score == pytest.approx(sum(best.parts.values())) == max(each.score for each in best.nbest)
    tokenizer = hf.AutoTokenizer.from_pretrained(causal)
    prose = best.text.capitalize() if best.text.isupper() or best.text.islower() else best.text
    tokens = torch.tensor([[tokenizer.eos_token_id, *tokenizer.encode(prose), tokenizer.eos_token_id]])
    loss = hf.AutoModelForCausalLM.from_pretrained(causal)(tokens, labels=tokens).loss.item()
    assert best.parts["neural_lm"] == pytest.approx(-0.25 * loss * (tokens.shape[1] - 1), abs=1e-2)


@pytest.mark.parametrize("family", ["random_whisper", "random_wav2vec2"])
def test_silence_and_noise_give_no_words(family, request):
    noise = np.random.default_rng(0).normal(0, 0.05, 2 * RATE).astype(np.float32)
    heard = e2e.load(request.getfixturevalue(family)).recognize(
        [Clip(noise), Clip(0 * noise), Clip(noise[:0])]
    )
    assert [each.text for each in heard] == [""] * 3


@pytest.mark.parametrize(
    ("no_speech_prob", "mean_log_prob", "is_dropped"),
    [(0.7, -1.1, True), (0.5, -1.1, False), (0.7, -0.9, False)],
)
def test_whisper_drops_words_only_if_it_doubts_both_them_and_the_speech(
    random_whisper, no_speech_prob, mean_log_prob, is_dropped, monkeypatch
):
    ours = e2e.load(random_whisper)
    tokens = tuple(ours.tokenizer.encode("bad cab"))
    score = mean_log_prob * (len(tokens) + 1)
    searched = e2e.Hypothesis("bad cab", score, {"attention": score}, tokens=tokens)
    monkeypatch.setattr(AttentionDecoding, "search", lambda *_: [[searched]])
    (encoding,) = ours.encode(CLIPS[:1])
    assert not encoding.silent
    encoding.outputs["attention"].no_speech_prob = no_speech_prob
    (found,) = ours.decode([encoding], ours.settings)
    assert found.text == ("" if is_dropped else "bad cab")


def test_tuning_whisper_encodes_once_and_records_what_was_run(
    cli, random_whisper, ngram, toy_data, tmp_path, monkeypatch
):
    kind, encoded = type(e2e.load(random_whisper)), []
    encode = kind.encode
    monkeypatch.setattr(kind, "encode", lambda self, clips: encoded.extend(clips) or encode(self, clips))
    dev, tuned = toy_data / "dev.jsonl", tmp_path / "tuned.yaml"
    assert (
        cli("tune", random_whisper, dev, "--lm", ngram, "--trials", 3, "--beam", 2, "--out", tuned).status
        == 0
    )
    assert len(encoded) == 8
    assert cli("evaluate", random_whisper, dev, "--config", tuned, "--out", tmp_path / "r").status == 0
    record = json.loads((tmp_path / "tuned.trials.json").read_text())
    rate = sum(record["trials"][record["chosen"]]["errors"]) / record["length"]
    assert json.loads((tmp_path / "r/result.json").read_text())["wer"] == pytest.approx(rate)
    cli("compare", tmp_path / "r", "--out", tmp_path / "report.html")
    assert "in lower case and without punctuation" in (tmp_path / "report.html").read_text()


class Explodes:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def cut_off(folder):
    weights = folder / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])


def pickled(folder):
    (folder / "model.safetensors").unlink()
    torch.save({"weight": Explodes(folder / "ran")}, folder / "pytorch_model.bin")


def with_own_code(folder):
    (folder / "code.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    (folder / "config.json").write_text('{"model_type": "novel", "auto_map": {"AutoConfig": "code.Config"}}')


def incomplete(folder):
    weights = safetensors.torch.load_file(folder / "model.safetensors")
    weights.pop(next(name for name in weights if "q_proj" in name))
    safetensors.torch.save_file(weights, folder / "model.safetensors")


@pytest.mark.parametrize("family", ["random_whisper", "random_wav2vec2"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (cut_off, "cut off or damaged"),
        (pickled, "pickle"),
        (with_own_code, "never run"),
        (incomplete, "lacks the weights"),
        (pretrained.causal_lm, "does not turn speech into text"),
        (lambda folder: (folder / "model.safetensors").unlink(), "has no weights"),
    ],
)
def test_a_bad_folder_gets_one_message(cli, request, family, wav, tmp_path, spoil, message):
    folder = shutil.copytree(request.getfixturevalue(family), tmp_path / "model")
    spoil(folder)
    refused = cli("transcribe", folder, wav)
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert message in refused.err
    assert not (folder / "ran").exists()


def test_an_encoder_alone_and_a_missing_language_are_refused(cli, random_whisper, wav, tmp_path):
    headless = cli("transcribe", pretrained.ctc(tmp_path / "encoder", head=False), wav)
    assert (headless.status, "no head" in headless.err) == (2, True)
    foreign = cli("transcribe", random_whisper, wav, "--language", "de")
    assert (foreign.status, "It has en, fr, ru" in foreign.err) == (2, True)


@pytest.mark.parametrize(
    ("code", "message"),
    [("RepoNotFound", "Check the spelling"), ("GatedRepo", "gated"), (None, "HF_HUB_OFFLINE")],
)
def test_what_the_hub_refuses_gets_one_message(wav, tmp_path, code, message):
    class Hub(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(401)
            self.send_header("X-Error-Code", code)
            self.end_headers()

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        environment = {
            name: value
            for name, value in os.environ.items()
            if "HF_" not in name and "proxy" not in name.lower()
        }
        environment |= {"HF_HOME": str(tmp_path), "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}"}
        environment["HF_HUB_OFFLINE"] = "0" if code else "1"
        command = [sys.executable, "-m", "e2e", "transcribe", "someone/model", wav]
        refused = subprocess.run(command, env=environment, capture_output=True, text=True)
        server.shutdown()
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert message in refused.stderr


def test_the_real_whisper_writes_what_transformers_does(corpora):
    name = pretrained.from_the_hub("openai/whisper-tiny")
    folder = corpora / "librispeech-10h"
    path = min(
        (each for each in folder.rglob("*.opus")), key=lambda each: (abs(each.stat().st_size - 12000), each)
    )
    ours = e2e.load(name, search="greedy")
    heard, samples = ours.transcribe(path), read_audio(path, RATE)
    processor = hf.WhisperProcessor.from_pretrained(name)
    features = processor(samples, sampling_rate=RATE, return_tensors="pt").input_features
    tokens = hf.WhisperForConditionalGeneration.from_pretrained(name).generate(features)
    assert heard.text == processor.batch_decode(tokens, skip_special_tokens=True)[0].strip()
    assert (heard.language, len(ours.origin.revision)) == ("en", 40)
    assert [word.text for word in heard.words] == heard.text.split()


@torch.no_grad()
def test_the_real_wav2vec2_writes_what_transformers_does(corpora):
    name = pretrained.from_the_hub("facebook/wav2vec2-base-960h")
    path = min((corpora / "an4").rglob("an*.flac"))
    processor = hf.AutoProcessor.from_pretrained(name)
    inputs = processor(read_audio(path, RATE), sampling_rate=RATE, return_tensors="pt")
    tokens = hf.AutoModelForCTC.from_pretrained(name)(**inputs).logits.argmax(-1)
    assert e2e.load(name, search="greedy").transcribe(path).text == processor.batch_decode(tokens)[0] != ""


def test_whisper_takes_a_language_as_a_locale_or_a_name(random_whisper):
    for written, code in {"en_US": "en", "French": "fr"}.items():
        assert e2e.load(random_whisper, language=written).settings.language == code
