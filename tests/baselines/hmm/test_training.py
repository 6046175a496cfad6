import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import e2e
from e2e.audio.reading import Clip
from e2e.baselines.hmm import HmmConfig, train_hmm
from e2e.baselines.hmm.acoustics import HmmFrontend
from e2e.baselines.hmm.config import HybridConfig
from e2e.baselines.hmm.corpus import load_examples
from e2e.baselines.hmm.graph import Topology
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.training import GmmTrainer
from e2e.baselines.hmm.tying import StateTying
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from lm.ngram.model import NgramModel
from lm.support.errors import InputError
from tests.tones import RATE, WORDS, say

QUICK = HmmConfig(system="mono", iterations=4)


def recognized(recognizer, utterances):
    return recognizer.recognize([read_clip(utterance, recognizer.sample_rate) for utterance in utterances])


def write_lexicon(path, words):
    path.write_text("".join(f"{word.upper()} {' '.join(word)}\n" for word in words))
    return path


@pytest.mark.parametrize("method", ["baum-welch", "viterbi"])
def test_the_likelihood_never_falls(train, method):
    config, topology = HmmConfig(method=method), Topology(3, False)
    frontend, lexicon = HmmFrontend(config.features), Lexicon.covering(WORDS, "letters", {})
    examples = load_examples(train[:16], RATE, frontend, lexicon, topology)
    for example in examples:
        example.features = frontend.features(example.statics)
    trainer = GmmTrainer(examples, StateTying.monophones(6, topology), config)
    gmm = trainer.flat_start()
    for gaussians in (30, 60):
        likelihoods = []
        for _ in range(8):
            likelihoods.append(trainer.align(gmm, beam=np.inf))
            statistics = trainer.accumulate(gmm)
            gmm = statistics.estimate(trainer.variance_floor())
        assert np.diff(likelihoods).min() > -1e-5
        assert likelihoods[-1] > likelihoods[0] + 0.1
        gmm = gmm.split(statistics.frames, gaussians, np.random.default_rng(0))


@pytest.mark.parametrize(
    "changes",
    [
        {"system": "mono", "units": "auto", "method": "baum-welch"},
        {"system": "tri", "method": "viterbi"},
        {"system": "lda", "features": replace(QUICK.features, pitch=True)},
        {"system": "hybrid"},
        {"system": "hybrid", "network": HybridConfig(16, 1, 8, 0.02, encoder="tdnnf")},
        {"system": "tandem", "mmi": 1},
    ],
    ids=lambda changes: changes["system"],
)
def test_each_system_learns_and_survives_saving(train, held_out, tmp_path, changes):
    network = HybridConfig(width=16, blocks=1, epochs=12, learning_rate=0.02)
    recognizer = train_hmm(train, None, replace(QUICK, **{"units": "letters", "network": network} | changes))
    hypotheses = recognized(recognizer, held_out)
    assert [hypothesis.text for hypothesis in hypotheses] == [utterance.text for utterance in held_out]
    recognizer.save(tmp_path / "model.e2e")
    assert recognized(e2e.load(tmp_path / "model.e2e"), held_out) == hypotheses


def test_missing_words_and_short_clips_are_named_and_counted(train, tmp_path, caplog):
    lexicon = write_lexicon(tmp_path / "words.dic", set(WORDS) - {"dab"})
    stub = replace(train[0], id="stub", text="bad cab", duration=0.1)
    recognizer = train_hmm([*train, stub], lexicon, replace(QUICK, guess=False))
    said = sum(utterance.text.count("dab") for utterance in train)
    assert f"1 of 5 words, said {said} times, are missing from the lexicon: dab." in caplog.text
    assert (
        "1 of 65 clips have fewer frames than their words have states and are left out: stub" in caplog.text
    )
    known, unknown = recognizer.encode(
        [Clip(say(text, np.random.default_rng(0))) for text in ("bed", "dab ace")]
    )
    assert recognizer.decode_texts([known], recognizer.settings) == ["bed"]
    assert [word.start for word in recognizer.align(unknown, "dab ace").words] == pytest.approx(
        [0.15, 0.65], abs=0.08
    )


def test_words_that_the_lexicon_lacks_are_guessed(train, tmp_path, caplog):
    train_hmm(train, write_lexicon(tmp_path / "words.dic", set(WORDS) - {"dab"}), QUICK).save(tmp_path / "m")
    assert "missing from the lexicon: dab. Their pronunciations are guessed." in caplog.text
    NgramModel.estimate([["cad"]], 2).save(tmp_path / "lm.arpa")
    hypotheses = e2e.load(tmp_path / "m", lm=tmp_path / "lm.arpa").recognize(
        [Clip(say("dab cad", np.random.default_rng(0)))]
    )
    assert hypotheses[0].text == "dab cad"


def test_data_that_nothing_can_be_learnt_from_is_refused(train, tmp_path):
    with pytest.raises(InputError, match="most of the speech"):
        train_hmm(train, write_lexicon(tmp_path / "words.dic", ["zoo"]))
    with pytest.raises(InputError, match="2 of 2 clips have fewer frames"):
        train_hmm([replace(utterance, duration=0.02) for utterance in train[:2]])
    with pytest.raises(InputError, match="no transcribed words"):
        train_hmm([replace(train[0], text="?")])
    with pytest.raises(InputError, match="need a --lexicon"):
        train_hmm(train, None, HmmConfig(units="phones"))
    with pytest.raises(InputError, match="states must be"):
        HmmConfig(states=0)


def test_one_clip_without_speaker_or_duration_is_enough_to_train(train):
    only = replace(train[0], speaker=None, duration=None)
    assert recognized(train_hmm([only]), [only])[0].text == only.text


def test_a_script_without_spaces_is_recognised_by_its_characters(train, held_out):
    chinese = str.maketrans("abcde", "一二三四五", " ")
    recognizer = train_hmm([replace(u, text=u.text.translate(chinese)) for u in train], None, QUICK)
    texts = [utterance.text.translate(chinese) for utterance in held_out]
    assert [hypothesis.text for hypothesis in recognized(recognizer, held_out)] == texts
    [encoded] = recognizer.encode([read_clip(held_out[0], RATE)])
    assert [word.text for word in recognizer.align(encoded, texts[0]).words] == texts[:1]


def test_gaussian_systems_need_no_torch():
    check = "import sys, e2e.baselines.hmm; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


def test_real_digits_are_recognised(corpora, cli, tmp_path):
    assert cli("prepare", corpora / "fsdd", "--out", tmp_path).status == 0
    recognizer = train_hmm(read_manifest(tmp_path / "train.jsonl")[::5])
    dev = read_manifest(tmp_path / "dev.jsonl")[::3]
    assert (recognizer.sample_rate, recognizer.model.lexicon.kind) == (8000, "words")
    assert np.mean([h.text == u.text for h, u in zip(recognized(recognizer, dev), dev, strict=True)]) >= 0.95
