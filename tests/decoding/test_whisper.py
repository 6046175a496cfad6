"""Whisper's task, prompt, diagnostics and length limit."""

import zlib
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import transformers as hf

import e2e
from e2e.audio.reading import Clip, read_audio
from e2e.decoding.encoding import Encoding
from e2e.families.whisper.biasing import hotword_scales
from e2e.families.whisper.prompt import prompt_tokens
from e2e.search.loops import without_loops
from tests import pretrained
from tests.tones import RATE, say

CLIP = Clip(say("bad cab ace", np.random.default_rng(0)))
OPTIONS = {"task": "translate", "prompt": "Bad cab", "language": "fr", "search": "greedy", "vad": "off"}
GEORGIAN = "ყველა ადამიანი დაბადებულია თავისუფალი და თანასწორი თავისი ღირსებითა და უფლებებით"
GUJARATI = "પ્રતિષ્ઠા અને અધિકારોની દૃષ્ટિએ સર્વ માનવો જન્મથી સ્વતંત્ર અને સમાન હોય છે"


@pytest.fixture(scope="module")
def promptable(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pretrained, "SPECIAL", [*pretrained.SPECIAL, "startofprev"])
        return pretrained.whisper(tmp_path_factory.mktemp("promptable"))


@pytest.fixture(scope="module")
def real():
    return e2e.load(pretrained.from_the_hub("openai/whisper-tiny"), language="en")


@pytest.mark.usefixtures("keeps_loops")
@torch.no_grad()
def test_the_task_the_prompt_and_the_diagnostics_are_those_of_transformers(promptable):
    ours = e2e.load(promptable, **OPTIONS)
    (encoding,) = ours.encode([CLIP])
    (found,) = ours.decode([encoding], ours.settings)
    model = hf.WhisperForConditionalGeneration.from_pretrained(promptable)
    features = hf.WhisperFeatureExtractor(chunk_length=3)(
        CLIP.samples, sampling_rate=RATE, return_tensors="pt"
    )

    def special(*names):
        return [ours.tokenizer.pieces.index(f"<|{name}|>") for name in names]

    def logits(tokens):
        return model(features.input_features, decoder_input_ids=torch.tensor([tokens])).logits[0]

    prompt = special("startofprev") + ours.tokenizer.encode("Bad cab")
    prompt += special("startoftranscript", "fr", "translate", "notimestamps")
    steps = logits(prompt + list(found.tokens))[len(prompt) - 1 :]
    log_probs = steps.index_fill(1, torch.tensor(ours.network.decoder.suppressed), -torch.inf).log_softmax(-1)
    assert found.tokens == tuple(log_probs.argmax(-1)[:-1].tolist()) != ()
    written = log_probs[range(len(log_probs)), [*found.tokens, ours.tokenizer.end]]
    (first,) = logits(special("startoftranscript"))
    text = found.text.encode()
    assert found.diagnostics.mean_log_prob == pytest.approx(written.mean().item(), abs=1e-3)
    assert found.diagnostics.no_speech_prob == pytest.approx(
        first.softmax(0)[special("nospeech")].item(), rel=1e-3
    )
    assert found.diagnostics.compression_ratio == len(text) / len(zlib.compress(text))
    shares = first[special(*pretrained.LANGUAGES)].softmax(0).tolist()
    expected = dict(zip(pretrained.LANGUAGES, shares, strict=True))
    assert ours.language_probabilities(encoding) == pytest.approx(expected, abs=1e-4)
    assert ours.padded_seconds == 3


def test_an_export_translates_and_reads_a_prompt_as_its_model_does(cli, promptable, tmp_path):
    assert cli("export", promptable, "--out", tmp_path / "export").status == 0
    model, export = (e2e.load(source, **OPTIONS) for source in (promptable, tmp_path / "export"))
    (expected,), (found,) = model.recognize([CLIP]), export.recognize([CLIP])
    assert found.tokens == expected.tokens
    assert vars(found.diagnostics) == pytest.approx(vars(expected.diagnostics), abs=1e-3)
    assert export.padded_seconds == 3


@pytest.mark.parametrize(
    ("setting", "flag"), [({"task": "translate"}, "--task translate"), ({"prompt": "Hello."}, "--prompt")]
)
def test_another_model_says_that_it_cannot(random_wav2vec2, setting, flag):
    with pytest.raises(e2e.InputError, match=f"{flag} needs Whisper's decoder"):
        e2e.load(random_wav2vec2, **setting)


@pytest.mark.parametrize("text", ["Dr. O'Neil's 2,500 µg of snake_case!", "你好，世界。", GEORGIAN])
def test_a_prompt_gets_the_tokens_that_the_tokenizers_library_gives(real, text):
    assert list(prompt_tokens(real.tokenizer, text, 1000)) == real.tokenizer.encode(text)


@pytest.mark.parametrize(("text", "language"), [(GEORGIAN, "ka"), (GUJARATI, "gu")])
def test_scripts_that_take_many_tokens_are_not_cut_off(real, text, language):
    context = SimpleNamespace(settings=real.settings.updated(language=language))
    head, tokens, seconds = real.heads["attention"], real.tokenizer.encode(text), len(text) / 16
    assert 30 * seconds < len(tokens) < head._max_tokens(Encoding({}, seconds), context)
    assert len(without_loops(head.spellings(tokens), seconds, was_stopped=False)) == len(tokens)


@pytest.mark.parametrize("text", [GEORGIAN, GUJARATI])
def test_a_loop_in_such_a_script_is_cut_between_letters(real, text):
    tokens = real.tokenizer.encode(" ".join([text] * 4))
    kept = without_loops(real.heads["attention"].spellings(tokens), 7, was_stopped=False)
    assert real.tokenizer.decode([tokens[place] for place in kept]) == text


def test_the_bonus_grows_with_a_hotwords_tokens_but_is_whole_in_a_short_list(real):
    words = ("louis", "nottingham", "bragelonne")
    familiar, longer, longest, *_ = hotword_scales(real.tokenizer, words + ("filler",) * 1000)
    assert 0 < familiar < 1 < longer <= longest
    assert hotword_scales(real.tokenizer, words) == (1, longer, longest)


def test_a_hotword_is_not_written_over_murmur(real, corpora):
    encoded = real.encode([Clip(read_audio(corpora / "meetings" / "trn07.flac", RATE)[: 10 * RATE])])
    usual = real.settings.updated(hotwords=["Real Reaction"])
    assert "Real Reaction" not in real.decode_texts(encoded, usual)[0]
    assert real.decode_texts(encoded, usual.updated(hotword_weight=100))[0].count("Real Reaction") <= 2
