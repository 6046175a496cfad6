from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import e2e
from e2e.audio.reading import Clip
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.data.clips import read_clip
from e2e.search.settings import SearchSettings
from lm.ngram.model import NgramModel
from lm.support.errors import InputError
from tests.tones import RATE, say

FIXTURES = Path(__file__).parents[2] / "fixtures"


def clip_of(text):
    return Clip(say(text, np.random.default_rng(1)))


def decoded(recognizer, text, **settings):
    return recognizer.decode(recognizer.encode([clip_of(text)]), SearchSettings(**settings))[0]


def write_lm(path, *sentences):
    NgramModel.estimate([sentence.split() for sentence in sentences], 2).save(path)
    return path


def test_words_have_times_and_the_parts_add_up(letter_hmm):
    best = decoded(letter_hmm, "bad ace", lm_weight=0.8, length_bonus=0.3, nbest=3)
    assert best.text == best.nbest[0].text == "bad ace"
    assert sum(best.parts.values()) == pytest.approx(best.score)
    assert best.parts["lm"] == pytest.approx(0.8 * letter_hmm.ngram.score(["bad", "ace"]), abs=1e-4)
    assert best.parts["length"] == pytest.approx(0.6)
    times = [time for word in best.words for time in (word.start, word.end)]
    sounding = np.flatnonzero(np.abs(clip_of("bad ace").samples) > 0.1) / RATE
    assert all(earlier < later for earlier, later in pairwise(times))
    assert [times[0], times[-1]] == pytest.approx(sounding[[0, -1]], abs=0.07)
    assert all(0.9 < word.confidence <= 1 for word in best.words)


def test_aligning_agrees_with_decoding_and_doubts_a_wrong_word(letter_hmm):
    [encoded] = letter_hmm.encode([clip_of("bad ace")])
    best, right = decoded(letter_hmm, "bad ace"), letter_hmm.align(encoded, "bad ace")
    assert right.score == pytest.approx(best.parts["acoustic"], abs=1e-2)
    assert [(word.start, word.end) for word in right.words] == [(word.start, word.end) for word in best.words]
    wrong = letter_hmm.align(encoded, "bad dab")
    assert wrong.words[1].confidence < 0.5 < right.words[1].confidence
    assert letter_hmm.align(encoded, "").score < wrong.score < right.score
    picture = letter_hmm.alignment_map(encoded, best)
    assert "".join(picture.labels) == "·bad·ace·"
    assert picture.weights.sum(axis=0).tolist() == [1] * len(encoded.inputs)


@pytest.mark.parametrize(
    ("text", "message"), [("zoo", "cannot be spelled.*zoo"), ("bad " * 20, "needs 180 frames")]
)
def test_a_text_that_cannot_be_aligned_is_refused(letter_hmm, text, message):
    with pytest.raises(InputError, match=message):
        letter_hmm.align(letter_hmm.encode([clip_of("bad")])[0], text)


def test_silence_and_tiny_clips_have_no_words(letter_hmm):
    noise = np.random.default_rng(0).normal(0, 0.01, RATE).astype(np.float32)
    clips = [
        Clip(samples) for samples in (noise[:0], noise[:1], noise[:400], noise, np.zeros(3 * RATE, "f4"))
    ]
    for encoded, hypothesis in zip(letter_hmm.encode(clips), letter_hmm.recognize(clips), strict=True):
        assert (hypothesis.text, hypothesis.score) == ("", 0)
        assert np.isfinite(encoded.inputs).all()
        assert letter_hmm.alignment_map(encoded, hypothesis).weights.shape == (1, len(encoded.inputs))


def test_results_depend_only_on_the_clips_of_the_same_speaker(letter_hmm, held_out):
    clips = [read_clip(utterance, RATE) for utterance in held_out]
    together = letter_hmm.decode(letter_hmm.encode(clips), SearchSettings(threads=2))
    assert letter_hmm.pools_speakers
    assert [hypothesis.text for hypothesis in together] == [utterance.text for utterance in held_out]
    assert letter_hmm.recognize(clips[::2]) == together[::2]
    nameless = [replace(clip, speaker=None) for clip in clips]
    assert letter_hmm.recognize(nameless)[3:4] == letter_hmm.recognize(nameless[3:4])


def test_gain_does_not_matter(letter_hmm):
    loud = clip_of("cab bed")
    first, second = letter_hmm.recognize([loud, Clip(loud.samples / 10)])
    assert (second.text, second.score) == (first.text, pytest.approx(first.score, abs=0.1))


def test_an_lm_brings_new_words_and_keeps_the_old_unless_closed(letter_hmm, tmp_path, caplog):
    lm = write_lm(tmp_path / "upper.arpa", "BAD CAD", "CAD ZOO")
    assert decoded(letter_hmm, "bad cad", lm=lm).text == "bad cad"
    assert "1 of its 3 words cannot be spelled" in caplog.text
    old = decoded(letter_hmm, "bed", lm=lm, unknown_penalty=0.5)
    assert (old.text, old.parts["unknown"]) == ("bed", -0.5)
    assert "bed" not in decoded(letter_hmm, "bed", lm=lm, closed_vocabulary=True).text
    unweighted = {"lm_weight": 0, "length_bonus": 0}
    assert decoded(letter_hmm, "bad cad", lm=lm, **unweighted) == decoded(letter_hmm, "bad cad", **unweighted)


def test_a_grammar_is_obeyed(letter_hmm, tmp_path):
    grammar = tmp_path / "toy.jsgf"
    grammar.write_text("#JSGF V1.0; grammar toy; public <s> = (bad | cad) ace+;")
    assert decoded(letter_hmm, "cad ace ace", grammar=grammar).text == "cad ace ace"
    assert decoded(letter_hmm, "bed ace", grammar=grammar, beam=1).text == "bad ace"
    grammar = tmp_path / "foreign.jsgf"
    grammar.write_text("#JSGF V1.0; grammar toy; public <s> = zoo;")
    with pytest.raises(InputError, match=r"cannot be spelled.*zoo"):
        letter_hmm.resolve(SearchSettings(grammar=grammar))


@pytest.mark.parametrize(
    "settings",
    [
        {"ctc_weight": 0.3},
        {"search": "ctc"},
        {"hotwords": ("bad",)},
        {"neural_lm_weight": 0.5},
        {"lm": "x", "grammar": "y"},
    ],
)
def test_settings_that_mean_nothing_here_are_refused(letter_hmm, settings):
    with pytest.raises(InputError, match=next(iter(settings)).replace("_", "-")):
        letter_hmm.resolve(SearchSettings(**settings))


def test_an_lm_of_another_language_is_refused(letter_hmm, tmp_path):
    with pytest.raises(InputError, match="another language"):
        letter_hmm.resolve(SearchSettings(lm=write_lm(tmp_path / "ru.arpa", "да нет")))


@pytest.mark.parametrize("name", ["hmm-v1", "hmm-v2", "dtw-v2"])
def test_a_model_of_each_format_still_recognises(name):
    assert e2e.load(FIXTURES / f"{name}.e2e").recognize([clip_of("dab ace")])[0].text == "dab ace"


@pytest.mark.parametrize("name", ["hmm-v2", "dtw-v2"])
def test_the_classic_models_can_be_scored_as_a_stream(cli, tones, tmp_path, name):
    done = cli("evaluate", FIXTURES / f"{name}.e2e", tones / "test.jsonl", "--chunk", 0.5, "--out", tmp_path)
    assert done.status == 0 and " 0.00%" in done.out.splitlines()[0]


@pytest.mark.parametrize(
    "name", ["gmm.offsets", "unadapted.stay", "tying.roots", "tying.nodes", "projection"]
)
def test_arrays_that_do_not_fit_never_reach_a_kernel(letter_hmm, name):
    config, arrays = letter_hmm.state()
    damaged = arrays | {name: arrays[name][: len(arrays[name]) // 2]}
    with pytest.raises(ValueError, match="disagree"):
        HmmRecognizer.from_state(config, damaged, RATE, letter_hmm.normalizer)


def test_averaging_over_delays_makes_a_hybrid_less_sensitive_to_where_its_frames_begin(monkeypatch):
    model = e2e.load(FIXTURES / "hmm-hybrid-v3.e2e").model
    samples = clip_of("bad ace cab").samples

    def change_by_10_ms():
        return np.abs(model.inputs(samples) - model.inputs(np.roll(samples, RATE // 100))).mean()

    averaged = change_by_10_ms()
    monkeypatch.setattr("e2e.baselines.hmm.hybrid._DELAYS", (0,))
    assert averaged < change_by_10_ms()
