"""MMI and MAP."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

import e2e
from e2e.baselines.hmm import HmmConfig, adapt_hmm, mmi, train_hmm
from e2e.baselines.hmm.gmm import Gmm, GmmStatistics, Occupancy
from e2e.baselines.hmm.map_adaptation import map_estimate
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance, write_manifest
from lm.support.errors import InputError
from tests.baselines.hmm.toys import random_frames, random_gmm, senone_scores
from tests.tones import RATE, say


def counted(gmm, frames, weights):
    """`weights` is [frames, senones]."""
    statistics, (times, senones) = GmmStatistics(gmm), np.indices(weights.shape, np.int32).reshape(2, -1)
    flat = weights.ravel().astype(np.float32)
    statistics.add(frames, Occupancy(times, senones, flat, 0 * flat))
    return statistics


@given(st.integers(0, 999))
def test_the_denominator_sums_over_every_path(seed):
    rng = np.random.default_rng(seed)
    moves, likelihoods = rng.uniform(0.1, 1, (3, 3)) * np.tri(3, k=1), rng.uniform(0.1, 1, (4, 3))
    allowed = (rng.random((4, 3)) < 0.7) | (np.arange(3) == 1)
    expected = np.zeros((4, 3))
    for path in product(range(3), repeat=4):
        expected[range(4), path] += (likelihoods * allowed)[range(4), path].prod() * moves[
            path[:-1], path[1:]
        ].prod()
    matrix = csr_array(moves)
    bigram = mmi.Transitions(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
    cells = mmi.ActiveStates(
        np.append(0, allowed.sum(axis=1).cumsum()), np.nonzero(allowed)[1].astype(np.uint16)
    )
    shares = mmi.posteriors(bigram, cells, likelihoods[allowed].astype(np.float32))
    np.testing.assert_allclose(shares, expected[allowed] / expected[0].sum(), atol=1e-4)


@given(st.integers(0, 999))
def test_extended_baum_welch_raises_the_posterior_of_the_right_senones(seed):
    rng = np.random.default_rng(seed)
    gmm, frames = random_gmm(rng, 3), random_frames(rng, 300)
    right, objectives = np.eye(3)[np.digitize(frames[:, 0], [-0.5, 0.5])], []
    for _ in range(4):
        scores = senone_scores(gmm, frames)
        scores -= np.logaddexp.reduce(scores, axis=1, keepdims=True)
        objectives.append((scores * right).sum())
        sides = counted(gmm, frames, right), counted(gmm, frames, np.exp(scores))
        gmm = mmi.extended_baum_welch(*sides)
    assert np.diff(objectives).min() > 0


def test_mmi_refines_the_last_mixtures_and_is_stored(letter_hmm, train, held_out, tmp_path, caplog):
    caplog.set_level("INFO", mmi.__name__)
    train_hmm(train, None, HmmConfig(units="letters", iterations=6, mmi=3)).save(tmp_path / "hmm.e2e")
    shares = [record.args[1] for record in caplog.records if record.name == mmi.__name__]
    assert len(shares) == 3 and shares[0] > shares[-1]
    refined = e2e.load(tmp_path / "hmm.e2e")
    np.testing.assert_allclose(refined.model.gmm.means, letter_hmm.model.gmm.means)
    assert not np.allclose(refined.model.scorer.slopes, letter_hmm.model.scorer.slopes)
    hypotheses = refined.recognize([read_clip(utterance, RATE) for utterance in held_out])
    assert [best.text for best in hypotheses] == [utterance.text for utterance in held_out]
    with pytest.raises(InputError, match="a hybrid has none"):
        HmmConfig(system="hybrid", mmi=1)


def test_map_weighs_the_old_mean_as_so_many_frames():
    gmm = Gmm(np.arange(3), np.ones(2), np.array([[1.0], [5.0]]), np.ones((2, 1)), np.full(2, 0.5))
    statistics = counted(gmm, np.array([[2.0], [4.0]], np.float32), np.array([[1, 0], [1, 0]]))
    assert map_estimate(statistics, 6).means.ravel().tolist() == [(6 * 1 + 2 + 4) / 8, 5]


def test_adapting_suits_the_speakers_other_clips_better(cli, letter_hmm, tmp_path):
    letter_hmm.save(model := tmp_path / "hmm.e2e")
    clips, rng = [], np.random.default_rng(0)
    for number, text in enumerate(["bad cab", "ace bed", "dab ace", "bed bad", "cab dab"] * 3):
        soundfile.write(path := tmp_path / f"{number}.wav", say(text, rng, pitch=1.05), RATE)
        clips.append(Utterance(id=str(number), audio=str(path), text=text, speaker="new"))
    write_manifest(tmp_path / "train.jsonl", clips[:10])
    assert cli("baseline", "adapt", model, "--data", tmp_path, "--out", tmp_path / "own.e2e").status == 0
    others = clips[10:]
    before, after = (
        model.recognize([read_clip(utterance, RATE) for utterance in others])
        for model in (letter_hmm, e2e.load(tmp_path / "own.e2e"))
    )
    assert [best.text for best in after] == [utterance.text for utterance in others]
    assert all(new.score > old.score for old, new in zip(before, after, strict=True))


def test_clips_that_teach_nothing_are_named(letter_hmm, held_out, caplog):
    foreign = replace(held_out[0], id="foreign", text="zoo")
    adapt_hmm(letter_hmm, [foreign, held_out[1]])
    assert "1 of 2 clips" in caplog.text and "foreign" in caplog.text
    with pytest.raises(InputError, match="1 of 1 clips"):
        adapt_hmm(letter_hmm, [foreign])
    with pytest.raises(InputError, match="above 0"):
        adapt_hmm(letter_hmm, held_out, 0)
