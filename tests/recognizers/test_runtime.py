"""Devices and precisions: what `auto` chooses, what the CPU's kernels compute, and running out of memory."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import e2e
from e2e.audio.reading import Clip
from e2e.frontend.padding import pad
from e2e.recognizers.backends.torch import placement
from e2e.recognizers.backends.torch.cpu_kernels import CpuKernels, has_onednn, top_k
from e2e.recognizers.backends.torch.overrides import FunctionOverrides
from e2e.recognizers.backends.torch.placement import choose_precision, copy_to
from e2e.runtime import Runtime
from e2e.search.attention.stepping import TokenFilter, filter_logits
from tests import pretrained, tones

needs_onednn = pytest.mark.skipif(not has_onednn(), reason="needs an x86 CPU with oneDNN")
TEXTS = ["bad ace", "cab", "dab bed ace", "bed", "ace cab"]
CLIPS = [Clip(tones.say(text, np.random.default_rng(0))) for text in TEXTS]


def relative_error(found, expected):
    return ((found.float() - expected).norm() / expected.norm()).item()


@needs_onednn
@pytest.mark.parametrize(("precision", "error"), [("float32", 1e-6), ("bfloat16", 0.005), ("int8", 0.02)])
@torch.no_grad()
def test_a_linear_kernel_is_close_to_torchs_and_follows_a_changed_weight(precision, error):
    torch.manual_seed(0)
    layer, inputs = nn.Linear(255, 130), torch.randn(3, 7, 255) * torch.logspace(-2, 2, 7)[:, None]
    overrides = FunctionOverrides(CpuKernels(precision).rules)
    for _ in range(2):
        expected = layer(inputs)
        with overrides:
            found = layer(inputs)
        assert all(
            relative_error(*pair) < error for pair in zip(found.unbind(1), expected.unbind(1), strict=True)
        )
        assert precision == "float32" or not found.float().equal(expected)
        layer.weight.neg_()


@needs_onednn
@pytest.mark.parametrize("precision", ["bfloat16", "int8"])
@torch.no_grad()
def test_the_best_logits_of_a_large_vocabulary_are_exact(precision):
    torch.manual_seed(0)
    layer, inputs = nn.Linear(32, 20_001), 20 * torch.randn(2, 3, 32)
    with FunctionOverrides(CpuKernels(precision).rules):
        found = layer(inputs)
    torch.testing.assert_close(found.topk(5), layer(inputs).topk(5), atol=1e-4, rtol=0)


@needs_onednn
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": 0.1, "attn_mask": None},
        {"is_causal": True},
        {"attn_mask": torch.linspace(0, 2, 600)[None]},
    ],
)
def test_attention_in_bfloat16_is_close_to_torchs(options):
    torch.manual_seed(0)
    query, key, value = torch.randn(3, 2, 2, 600, 16)
    expected = functional.scaled_dot_product_attention(query, key + 3, value, **options)
    with torch.autocast("cpu"), FunctionOverrides(CpuKernels("bfloat16").rules):
        found = functional.scaled_dot_product_attention(query, key + 3, value, **options)
    assert relative_error(found, expected) < 0.02


@given(st.integers(1, 6), st.integers(6, 4000), st.integers(0, 99))
def test_top_k_equals_torchs(count, size, seed):
    scores = torch.randn(2, 3, size, generator=torch.Generator().manual_seed(seed))
    scores[0, 0, -1] = 9
    torch.testing.assert_close(top_k(scores, count), tuple(scores.topk(count)))


def test_the_candidates_from_the_device_equal_those_from_the_host(random_whisper):
    model = e2e.load(random_whisper)
    head = model.heads["attention"]
    memories = [head.output(each).memory for each in model.encode(CLIPS[:2])]
    prompts = np.array([head.tokens.prompt] * 2)
    logits = head.decoder.stepper(memories).step(prompts)
    first, second = np.argsort(-logits[0, 0])[:2]
    wanted = TokenFilter(4, np.array([second, 7]), suppressed=np.array([first]), barred=np.array([second]))
    found = head.decoder.stepper(memories).step_top_k(prompts, wanted)
    for ours, expected in zip(found, filter_logits(logits, wanted), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5)
    assert not {first, second} & set(found.tokens[0, 0])


@pytest.mark.parametrize(
    ("device", "has_bfloat16", "weights", "tolerates_int8", "chosen"),
    [
        ("cpu", True, 30_000_000, True, "bfloat16"),
        ("cpu", False, 30_000_000, False, "float32"),
        ("cpu", False, 30_000_000, True, "int8"),
        ("cpu", True, 1_000_000, True, "float32"),
        ("cuda:1", True, 30_000_000, False, "float16"),
        ("mps", False, 30_000_000, False, "float16"),
        ("cuda", True, 1_000_000, False, "float32"),
    ],
)
def test_auto_precision(device, has_bfloat16, weights, tolerates_int8, chosen, monkeypatch):
    monkeypatch.setattr(Runtime, "torch_device", lambda self: None)
    monkeypatch.setattr(placement, "has_native_bfloat16", lambda device: has_bfloat16)
    monkeypatch.setattr(placement, "has_onednn", lambda: True)
    encoder = nn.Linear(1000, weights // 1000, device="meta")
    encoder.keeps_accuracy_in_int8 = tolerates_int8
    assert choose_precision(nn.Sequential(encoder), Runtime(device)).precision == chosen


@pytest.mark.parametrize(
    ("cuda", "mps", "chosen"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_auto_device(cuda, mps, chosen, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert Runtime().resolved().device == chosen


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"device": "cuda:99"}, "--device cuda:99: cannot be used here, because .* Use --device "),
        ({"device": "gpu"}, "the devices are cpu, cuda, cuda:N and mps"),
        ({"device": "cpu", "precision": "float16"}, "the CPU lacks it.* use --precision float32"),
    ],
)
def test_what_the_machine_lacks_is_named_with_a_flag_that_works(toy_hybrid, settings, advice):
    with pytest.raises(e2e.InputError, match=advice):
        e2e.load(toy_hybrid, **settings)


@pytest.mark.parametrize("precision", ["bfloat16", pytest.param("int8", marks=needs_onednn)])
@pytest.mark.parametrize("name", ["toy_hybrid", "toy_transducer"])
def test_a_lower_precision_gives_the_same_words_and_never_rounds_the_model(
    name, precision, request, tmp_path
):
    path = request.getfixturevalue(name)
    model = e2e.load(path, device="cpu", precision=precision)
    assert [each.text for each in model.recognize(CLIPS)] == TEXTS
    assert model.describe_runtime() == f"on the CPU in {precision}"
    stream = model.stream()
    assert (stream.feed(CLIPS[0].samples) + stream.finish())[-1].text == TEXTS[0]
    pickle.loads(pickle.dumps(model)).save(tmp_path / "model.e2e")
    saved, original = (e2e.load(each).network.state_dict() for each in (tmp_path / "model.e2e", path))
    torch.testing.assert_close(saved, original, atol=0, rtol=0)


def test_a_half_precision_copy_leaves_the_original_alone(random_whisper):
    network = e2e.load(random_whisper, device="cpu").network
    halved = copy_to(network, torch.device("cpu"), torch.bfloat16)
    assert {weight.dtype for weight in network.parameters()} == {torch.float32}
    assert all((each.dtype == torch.bfloat16) == (each.dim() > 1) for each in halved.parameters())
    with torch.no_grad():
        expected, _ = network(*pad([CLIPS[0].samples]))
        with torch.autocast("cpu"):
            assert relative_error(halved(*pad([CLIPS[0].samples]))[0], expected) < 0.05


def test_threads_hold_for_the_network_and_are_then_restored(toy_hybrid):
    model, before, seen = e2e.load(toy_hybrid, device="cpu", threads=3), torch.get_num_threads(), []
    model.network.encoder.register_forward_hook(lambda *_: seen.append(torch.get_num_threads()))
    assert model.recognize(CLIPS[:1])[0].text == TEXTS[0]
    assert (seen, torch.get_num_threads()) == ([3], before)


@pytest.mark.parametrize("layer", ["encoder", "decoder.embedding"])
def test_running_out_of_memory_halves_the_batch(toy_hybrid, layer):
    model, sizes, room = e2e.load(toy_hybrid), [], 2

    def allocate(module, inputs):
        sizes.append(len(inputs[0]))
        if len(inputs[0]) > room:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    model.network.get_submodule(layer).register_forward_pre_hook(allocate)
    assert [each.text for each in model.recognize(CLIPS) + model.recognize(CLIPS)] == 2 * TEXTS
    assert sizes[0] == 5 and max(sizes[1:]) == 2  # the size that fits is remembered
    room = 0
    with pytest.raises(e2e.InputError, match="not enough memory for even one clip"):
        model.recognize(CLIPS)


def test_batches_grow_with_the_free_memory_unless_their_size_is_given(toy_hybrid, monkeypatch):
    sizes = []
    for free in (None, 2e7, 8e7):
        monkeypatch.setattr(Runtime, "free_memory", lambda self, free=free: free)
        sizes.append(e2e.load(toy_hybrid).settings.batch_size)
    assert sizes[0] == 16 and 3 * sizes[1] < sizes[2]
    assert e2e.load(toy_hybrid, batch_size=16).settings.batch_size == 16


@pytest.mark.parametrize("kind", ["wav2vec2", "hubert", "wavlm", "unispeech", "unispeech-sat"])
@pytest.mark.parametrize("norm", [{}, {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}])
@torch.no_grad()
def test_a_masked_batch_of_a_ctc_model_equals_its_clips_alone(kind, norm, tmp_path):
    encoder = e2e.load(pretrained.ctc(tmp_path, kind, **norm), device="cpu").network.encoder
    encoder.amend(taps=[1, 2])
    clips = [torch.from_numpy(clip.samples)[:, None] for clip in CLIPS[:3]]
    (alone, frames), (together, masked_frames) = encoder(*pad(clips)), encoder.forward_masked(clips)
    assert frames.equal(masked_frames)
    for expected, found, count in zip(alone, together, frames, strict=True):
        torch.testing.assert_close(found[:count], expected[:count], atol=1e-4, rtol=0)
