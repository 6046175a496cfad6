from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

import e2e
from e2e.audio.reading import Clip
from e2e.baselines.dtw import DtwConfig, DtwRecognizer, train_dtw
from e2e.data.manifest import Utterance, read_manifest
from e2e.search.settings import SearchSettings
from lm.ngram.model import NgramModel
from lm.support.errors import InputError
from tests.tones import RATE, WORDS, say, write_corpus

FIXTURE = Path(__file__).parents[2] / "fixtures" / "dtw-v1.e2e"


def clip(text):
    return Clip(say(text, np.random.default_rng(7)))


def decoded(recognizer, audio, **settings):
    return recognizer.decode(recognizer.encode([audio]), SearchSettings(**settings))[0]


def configured(recognizer, **changes):
    model = replace(recognizer.model, config=replace(recognizer.config, **changes))
    return DtwRecognizer(model, RATE, recognizer.normalizer)


@pytest.fixture(scope="module")
def single_words(tmp_path_factory):
    folder = write_corpus(tmp_path_factory.mktemp("words"), train=25, dev=0, test=0, most_words=1)
    return read_manifest(folder / "train.jsonl")


@pytest.fixture(scope="module")
def isolated(single_words):
    return train_dtw(single_words, DtwConfig(templates=2))


@pytest.fixture(scope="module")
def connected(tmp_path_factory):
    folder = write_corpus(tmp_path_factory.mktemp("sentences"), train=30, dev=0, test=0)
    return train_dtw(read_manifest(folder / "train.jsonl"), DtwConfig(templates=3))


@pytest.mark.parametrize("text", WORDS)
def test_isolated_words_with_their_times_at_any_gain(isolated, text):
    audio = clip(text)
    for gain in (1, 0.1):
        (word,) = decoded(isolated, Clip(gain * audio.samples)).words
        assert word.text == text and word.confidence > 0.9
        assert 0.09 < word.start < 0.18 and 0.42 < word.end < 0.62


def test_connected_words_from_templates_cut_by_an_hmm(connected):
    audio = clip("bed ace ace dab")
    hypothesis = decoded(connected, audio, nbest=3)
    assert hypothesis.text == hypothesis.nbest[0].text == "bed ace ace dab"
    assert [h.score for h in hypothesis.nbest] == sorted({h.score for h in hypothesis.nbest}, reverse=True)
    times = [time for word in hypothesis.words for time in (word.start, word.end)]
    assert times == sorted(times) and times[0] >= 0 and times[-1] <= len(audio.samples) / RATE
    weights = connected.alignment_map(connected.encode([audio])[0], hypothesis).weights
    assert weights.shape == (4, len(audio.samples) // 160) and weights.sum(axis=0).max() == 1


def test_connected_words_from_isolated_templates(single_words):
    assert (
        decoded(train_dtw(single_words, DtwConfig(connected=True)), clip("cab bad bed")).text == "cab bad bed"
    )


def test_the_length_bonus_is_the_word_penalty(connected):
    assert "length_bonus" in connected.tunable(SearchSettings())
    assert decoded(connected, clip("cab bad"), length_bonus=-1000).text == ""


def test_an_lm_counts_by_its_weight(connected, tmp_path):
    ngram = NgramModel.estimate([["bed", "bed"]] * 5, 2)
    ngram.save(tmp_path / "lm.arpa")
    audio, lm = clip("bad bed"), tmp_path / "lm.arpa"
    assert decoded(connected, audio, lm=lm, lm_weight=0) == decoded(connected, audio)
    fused = decoded(connected, audio, lm=lm, lm_weight=50)
    assert fused.text == "bed bed" and fused.parts["lm"] == pytest.approx(50 * ngram.score(["bed", "bed"]))
    assert fused.score == pytest.approx(sum(fused.parts.values()))


def test_a_word_far_from_all_templates_is_rejected(isolated):
    strict = configured(isolated, reject=1.5)
    assert decoded(isolated, clip("ecd")).text != ""
    assert [decoded(strict, clip(text)).text for text in ("ecd", "bad")] == ["", "bad"]


@pytest.mark.parametrize("length", [0, 1, 400, 48000])
def test_silence_has_no_words(isolated, connected, length):
    for recognizer in (isolated, connected):
        for level in (0, 0.01):
            silence = Clip(np.random.default_rng(0).normal(0, level, length).astype(np.float32))
            hypothesis = decoded(recognizer, silence)
            assert hypothesis.text == "" and np.isfinite(hypothesis.score)
            assert recognizer.align(recognizer.encode([silence])[0], "").words == ()


def test_aligning(connected):
    first, second = clip("cab").samples, clip("bed").samples
    (encoded,) = connected.encode([Clip(np.concatenate([first, second]))])
    right, wrong = connected.align(encoded, "cab bed"), connected.align(encoded, "cab ace")
    assert right.words[0].end < len(first) / RATE + 0.1 and right.words[1].start > len(first) / RATE - 0.1
    assert right.score > wrong.score and right.words[1].confidence > wrong.words[1].confidence
    with pytest.raises(InputError, match="no template of zebra"):
        connected.align(encoded, "cab zebra")
    with pytest.raises(InputError, match="too little speech"):
        connected.align(encoded, "cab " * 40)


@pytest.mark.parametrize("settings", [{"ctc_weight": 0.3}, {"search": "attention"}, {"hotwords": ("a",)}])
def test_what_templates_cannot_do_is_refused(isolated, settings):
    with pytest.raises(InputError, match="cannot use --"):
        isolated.resolve(SearchSettings(**settings))


def test_unusable_clips_are_named_and_one_example_is_enough(single_words, tmp_path, caplog):
    soundfile.write(tmp_path / "short.wav", np.zeros(200), RATE)
    short = Utterance("short", str(tmp_path / "short.wav"), "Zebra")
    recognizer = train_dtw([short, *{utterance.text: utterance for utterance in single_words}.values()])
    assert "Left out 1 clips" in caplog.text and "short" in caplog.text and "zebra" in caplog.text
    assert decoded(recognizer, clip("ace")).text == "ace"
    for utterances, message in (([short], "No clip holds"), ([], "no words")):
        with pytest.raises(InputError, match=message):
            train_dtw(utterances)


def test_saving_and_loading(connected, tmp_path):
    connected.save(tmp_path / "model.e2e")
    assert decoded(e2e.load(tmp_path / "model.e2e"), clip("dab cab")) == decoded(connected, clip("dab cab"))


def test_the_first_format_still_opens():
    assert [decoded(e2e.load(FIXTURE), clip(word)).text for word in WORDS] == list(WORDS)


@pytest.mark.parametrize("name", ["transform", "frames", "lengths"])
def test_arrays_that_do_not_fit_are_refused(isolated, name):
    header, arrays = isolated.state()
    with pytest.raises(ValueError, match="do not match"):
        DtwRecognizer.from_state(header, arrays | {name: arrays[name][1:]}, RATE, isolated.normalizer)
