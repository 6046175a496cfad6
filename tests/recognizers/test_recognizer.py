import json
import subprocess
import sys

import jiwer
import numpy as np
import pytest
import torch

import e2e
from e2e.audio.reading import Clip
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.loading import load_tokenizer
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from lm.neural.model import NeuralModel
from lm.neural.networks import NetworkConfig
from lm.ngram.model import NgramModel
from tests import tiny
from tests.tones import RATE, WORDS, say


@pytest.fixture(scope="module")
def lms(toy_hybrid, toy_data, tmp_path_factory):
    folder, (tokenizer, _) = tmp_path_factory.mktemp("lms"), load_tokenizer(toy_hybrid)
    texts = [row.text for row in read_manifest(toy_data / "train.jsonl")]
    NgramModel.estimate([text.upper().split() for text in texts], 2).save(folder / "words.arpa")
    NgramModel.estimate(map(tokenizer.units.split, texts), 4, tokenizer.units).save(folder / "pieces.arpa")
    torch.manual_seed(0)
    NeuralModel(NetworkConfig("lstm", 8, 1).build(len(tokenizer)), tokenizer.units).save(
        folder / "neural.e2e"
    )
    other = Tokenizer.train(texts, "bpe", 14)
    NeuralModel(NetworkConfig("lstm", 8, 1).build(len(other)), other.units).save(folder / "other.e2e")
    return {path.stem: path for path in folder.iterdir()}


@pytest.fixture(scope="module")
def speech(toy_data):
    rows = read_manifest(toy_data / "test.jsonl")
    return [read_clip(row, RATE) for row in rows], [row.text for row in rows]


def assert_sound(hypothesis, clip):
    assert sum(hypothesis.parts.values()) == pytest.approx(hypothesis.score, abs=1e-3)
    assert [word.text for word in hypothesis.words] == hypothesis.text.split()
    times = [
        0,
        *(time for word in hypothesis.words for time in (word.start, word.end)),
        len(clip.samples) / RATE,
    ]
    assert times == sorted(times)
    assert all(0 <= word.confidence <= 1 for word in hypothesis.words)


@pytest.mark.parametrize("search", ["ctc", "attention"])
@pytest.mark.parametrize("rescore", [False, True])
@pytest.mark.parametrize("names", [("words", "neural"), ("pieces", "neural"), ("neural", None)])
def test_every_search_works_with_every_lm(toy_hybrid, lms, speech, search, rescore, names):
    first, second = (lms.get(name) for name in names)
    recognizer = e2e.load(
        toy_hybrid,
        search=search,
        rescore=rescore,
        lm=first,
        neural_lm=second,
        lm_weight=0.2,
        neural_lm_weight=0.1,
        nbest=3,
    )
    clips, texts = speech
    found = recognizer.recognize(clips)
    assert (
        [best.text for best in found]
        == texts
        == recognizer.decode_texts(recognizer.encode(clips), recognizer.settings)
    )
    for best, clip in zip(found, clips, strict=True):
        assert_sound(best, clip)
        assert [other.score for other in best.nbest] == sorted(
            (other.score for other in best.nbest), reverse=True
        )
        assert ("attention" in best.parts) == (rescore or search == "attention")
        for part, path, weight in (("lm", first, 0.2), ("neural_lm", second, 0.1)):
            if model := recognizer.language_models.open(path and str(path)):
                units = (
                    best.text.split()
                    if model.units.are_words
                    else [model.units.pieces[token] for token in best.tokens]
                )
                assert best.parts[part] == pytest.approx(weight * model.score(units), abs=1e-3)


@pytest.mark.parametrize("search", ["ctc", "attention"])
@pytest.mark.parametrize("name", ["words", "pieces", "neural"])
def test_weight_zero_is_exactly_no_lm(toy_hybrid, lms, speech, search, name):
    plain = e2e.load(toy_hybrid, search=search).recognize(speech[0])
    muted = e2e.load(toy_hybrid, search=search, lm=lms[name], lm_weight=0, length_bonus=0).recognize(
        speech[0]
    )
    assert [(each.text, each.score) for each in muted] == [(each.text, each.score) for each in plain]


def test_only_a_whole_hotword_is_rewarded_in_the_attention_search(toy_hybrid):
    clip = Clip(say("bad cab", np.random.default_rng(0)))
    for phrase, reward in (("Bad cab", 1.5), ("bad cab ace", 0), ("cabe", 0)):
        (found,) = e2e.load(toy_hybrid, hotwords=[phrase], hotword_weight=1.5).recognize([clip])
        assert found.text == (phrase if reward else "bad cab")
        assert found.parts["hotwords"] == pytest.approx(reward)


@pytest.mark.parametrize("ctc_weight", [0, 0.01, 0.5])
@pytest.mark.parametrize(
    "reward",
    [{"length_bonus": 40}, {"prior_weight": 30}, {"hotwords": ["cab"], "hotword_weight": 500}],
    ids=lambda reward: next(iter(reward)),
)
def test_no_reward_makes_the_search_run_away(toy_hybrid, reward, ctc_weight):
    clip = Clip(say("bad cab ace", np.random.default_rng(0)))
    (found,) = e2e.load(toy_hybrid, ctc_weight=ctc_weight, **reward).recognize([clip])
    assert 0 < len(found.tokens) <= 18
    assert jiwer.wer("bad cab ace", found.text) <= 1


@pytest.mark.parametrize("search", ["greedy", "ctc", "attention"])
def test_silence_and_scraps_give_no_words(toy_hybrid, search):
    clips = [Clip(np.zeros(length, np.float32)) for length in (0, 1, 400, 3 * RATE)]
    assert [(each.text, each.score) for each in e2e.load(toy_hybrid, search=search).recognize(clips)] == [
        ("", 0)
    ] * 4


@pytest.mark.parametrize("ctc", [True, False])
def test_alignment_places_every_word_even_those_it_cannot_spell(toy_hybrid, ctc):
    recognizer, clip = e2e.load(toy_hybrid), Clip(say("bad cab ace", np.random.default_rng(0)))
    (encoded,) = recognizer.encode([clip])
    if not ctc:
        del recognizer.heads["ctc"]
    right, wrong = (recognizer.align(encoded, text) for text in ("bad cab ace", "dab xyz bed"))
    assert_sound(right, clip)
    assert_sound(wrong, clip)
    assert right.score > wrong.score
    assert right.words[0].start < 0.55
    assert right.words[-1].end > 1.1
    assert recognizer.align(encoded, "").words == ()
    assert recognizer.alignment_map(encoded, right).weights.shape == (12, len(encoded.outputs["ctc"]))


@pytest.mark.parametrize(
    ("decoder", "ctc", "flags", "message"),
    [
        ("speller", False, "--ctc-weight 0.3", "no trained CTC head"),
        ("speller", False, "--search ctc", "no trained CTC head"),
        (None, True, "--search attention", "no attention decoder"),
        (None, True, "--rescore", "needs a neural LM"),
        (None, True, "--lm {other}", "another tokenizer"),
        (None, True, "--neural-lm {words}", "give the n-gram as --lm"),
        (None, True, "--device abacus", "--device abacus"),
        (None, True, "--beam 0", "beam must be a whole number from 1"),
        (None, True, "--lm-wieght 1", "Did you mean --lm-weight?"),
    ],
)
def test_impossible_searches_are_refused(cli, lms, toy_data, tmp_path, decoder, ctc, flags, message):
    TorchRecognizer(tiny.network(decoder=decoder, ctc=ctc), Tokenizer.train(WORDS), Normalizer()).save(
        tmp_path / "m"
    )
    refused = cli(
        "evaluate",
        tmp_path / "m",
        toy_data / "dev.jsonl",
        "--out",
        tmp_path / "out",
        *flags.format(**lms).split(),
    )
    assert refused.status == 2
    assert message in refused.err
    assert not (tmp_path / "out").exists()


def test_transcribing_never_imports_lightning(toy_hybrid, toy_data):
    program = (
        "import e2e, sys\n"
        "print(e2e.load(sys.argv[1]).transcribe(sys.argv[2]).text, 'pytorch_lightning' in sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program, toy_hybrid, toy_data / "audio/test000.wav"], text=True
    )
    assert printed == json.loads((toy_data / "test.jsonl").read_text().splitlines()[0])["text"] + " False\n"
