"""Whisper on fewer frames and fewer hypotheses, against the same network on all of them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import e2e
from e2e.audio.reading import Clip, read_audio
from e2e.families.whisper import packed_stepper
from e2e.families.whisper.cross_attention_cache import can_cache
from e2e.families.whisper.merged_frames import equal_runs, padding_runs, similar_runs
from e2e.frontend.padding import pad
from e2e.search.attention.stepping import Selection
from tests import pretrained
from tests.tones import RATE, say


@pytest.fixture(scope="module")
def network(random_whisper):
    torch.manual_seed(0)
    network = e2e.load(random_whisper, device="cpu").network
    with torch.no_grad():
        for block in network.decoder.layers:
            block.encoder_attn.v_proj.bias.normal_()
    return network


@given(st.integers(0, 1500))
def test_the_runs_of_padding_cover_the_window_and_spare_the_clip(clip_frames):
    if runs := padding_runs(clip_frames, 1500):
        assert runs.lengths.sum() == 1500
        assert runs.middles[:clip_frames].tolist() == list(range(clip_frames))
        assert runs.expand(runs.middles).sub(torch.arange(1500)).abs().max() == 3
    else:
        assert clip_frames > 1450


@given(st.integers(1, 60), st.floats(0, 0.99), st.integers(0, 99))
def test_similar_frames_are_merged_into_their_means(size, share, seed):
    frames = torch.randn(size, 3, generator=torch.Generator().manual_seed(seed))
    runs = similar_runs(frames, share)
    assert runs.lengths.max() <= 6
    assert len(runs.lengths) == max(size - int(share * (size - 1)), -(-size // 6))
    expected = torch.stack([run.mean(0) for run in frames.split(runs.lengths.tolist())])
    torch.testing.assert_close(runs.means(frames), expected)
    assert equal_runs(runs.expand(expected)).lengths.equal(runs.lengths)


def test_a_steady_sound_is_merged_before_a_changing_one():
    frames = torch.tensor([0.0, 0, 0, 0, 5, 1, 9])[:, None]
    assert similar_runs(frames, 0.5).lengths.tolist() == [4, 1, 1, 1]


@torch.no_grad()
def test_merging_the_padding_is_exact_where_its_frames_are_equal(random_whisper):
    network = e2e.load(random_whisper, device="cpu").network
    network.encoder.embed_positions.weight[40:-8] = 0.5
    clips = [say(text, np.random.default_rng(0))[:size] for text, size in (("bad", 9000), ("ace cab", 5000))]
    batch = pad([*clips, np.random.default_rng(0).normal(size=3 * RATE).astype(np.float32)])
    merged, frames = network(*batch, approximate=True)
    assert frames.tolist() == [150] * 3
    assert [len(equal_runs(row).lengths) < 100 for row in merged] == [True, True, False]
    torch.testing.assert_close(merged, network(*batch)[0], atol=1e-4, rtol=0)


@torch.no_grad()
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cached_blocks", [0, 1, 2])
def test_active_hypotheses_get_the_scores_of_teacher_forcing(network, seed, cached_blocks, monkeypatch):
    random, decoder = np.random.default_rng(seed), network.decoder
    monkeypatch.setattr(packed_stepper, "_MIN_CACHED_FRAMES", 0)
    monkeypatch.setattr(packed_stepper, "_MAX_CROSS_CACHE_BYTES", cached_blocks * 3 * 5 * 32 * 4)
    distinct = torch.from_numpy(random.normal(size=(3, 5, 32))).float()
    memory = distinct.repeat_interleave(torch.tensor([1, 3, 1, 2, 2]), dim=1)
    valid = torch.arange(9) < torch.tensor([[9], [3], [6]])
    stepper = decoder.stepper(memory, valid)
    history = random.integers(50, size=(3, 1, 4))
    logits, active = stepper.step(torch.from_numpy(history[:, 0])), np.ones((3, 1), bool)
    for step in range(6):
        for row, beam in np.argwhere(active):
            tokens = torch.from_numpy(history[row, beam])[None]
            expected, _ = decoder.forward_tokens(memory[row, None], valid[row, None], tokens)
            torch.testing.assert_close(logits[row, beam], expected[0, -1], atol=1e-3, rtol=0)
        rows = np.array([0, 2]) if step == 3 else np.arange(len(history))
        parents = np.stack([random.choice(np.flatnonzero(active[row]), 3) for row in rows])
        active = (random.random(parents.shape) < 0.5) | (np.arange(3) == 1)
        selection = Selection(rows, parents, random.integers(50, size=parents.shape), active)
        stepper.reorder(selection)
        memory, valid = memory[rows], valid[rows]
        history = np.concatenate([selection.of_beams(history), selection.tokens[..., None]], axis=-1)
        logits = stepper.step(torch.from_numpy(selection.tokens))
    assert len(stepper._cross_caches) == (cached_blocks if can_cache(8) else 0)

    tokens = history[1, 1]
    expected, alignment = decoder.forward_tokens(
        memory[1:], valid[1:], torch.from_numpy(tokens[None, :-1]), 3
    )
    log_probs, weights = stepper.traces[2].recorded_scores(tokens[:4], tokens[4:])
    np.testing.assert_allclose(log_probs, expected[0].log_softmax(-1)[range(6), tokens[4:]], atol=1e-3)
    np.testing.assert_allclose(weights, alignment[0, :, :6], atol=1e-4)
    assert stepper.traces[0].recorded_scores(tokens[:4], tokens[4:]) is None


def test_the_shortcuts_hardly_change_what_a_real_whisper_finds(corpora):
    name = pretrained.from_the_hub("openai/whisper-tiny")
    paths = sorted((corpora / "librispeech-10h").rglob("*.opus"), key=lambda path: path.stat().st_size)
    clips = [Clip(read_audio(path, RATE)) for path in paths[300:303]]
    fast, exact = e2e.load(name, language="en"), e2e.load(name, language="en", precision="float32", nbest=2)
    merged, whole = fast.encode(clips), exact.encode(clips)
    assert len(equal_runs(merged[0].outputs["attention"].memory).lengths) < 500
    assert len(equal_runs(torch.as_tensor(whole[0].outputs["attention"].memory)).lengths) == 1500
    pairs = zip(fast.decode(merged, fast.settings), exact.decode(whole, exact.settings), whole, strict=True)
    for found, expected, encoding in pairs:
        aligned = exact.align(encoding, found.text)
        assert aligned.score > exact.align(encoding, expected.text).score - 0.7
        starts = [[word.start for word in each.words] for each in (found, aligned)]
        assert np.median(np.abs(np.subtract(*starts))) < 0.02
