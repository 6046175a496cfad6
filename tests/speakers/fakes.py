"""Speakers of the toy language, each with a high tone of their own, and a speaker model that finds it."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper, save

from e2e.formats.segment import Segment
from tests.tones import RATE, WORDS, say

TONES = {"Ann": 6100, "Bo": 6800, "Cy": 7500}


def graph(path, nodes, inputs, outputs, **weights):
    """Write an ONNX graph with the input ``feats`` and the output ``embs``, of these shapes."""
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
        for name, shape in (("feats", inputs), ("embs", outputs))
    ]
    constants = [numpy_helper.from_array(np.float32(value), name) for name, value in weights.items()]
    content = helper.make_graph(nodes, "speakers", *ends, constants)
    save(helper.make_model(content, opset_imports=[helper.make_opsetid("", 13)], ir_version=8), path)
    return path


def speaker_model(path):
    """Each window's variance in the highest filters, and noise in many dimensions, as real models have."""
    rng = np.random.default_rng(0)
    highest = np.zeros((80, 96))
    highest[71:, :9] = np.eye(9)
    nodes = [
        helper.make_node("Mul", ["feats", "feats"], ["squares"]),
        helper.make_node("ReduceMean", ["squares"], ["variance"], axes=[1], keepdims=0),
        helper.make_node("MatMul", ["variance", "highest"], ["tones"]),
        helper.make_node("LpNormalization", ["tones"], ["voice"]),
        helper.make_node("MatMul", ["variance", "random"], ["phases"]),
        helper.make_node("Sin", ["phases"], ["waves"]),
        helper.make_node("Mul", ["waves", "level"], ["noise"]),
        helper.make_node("Add", ["voice", "noise"], ["embs"]),
    ]
    weights = {"highest": highest, "random": 30 * rng.normal(size=(80, 96)), "level": 0.07}
    return graph(path, nodes, ["batch", "frames", 80], ["batch", 96], **weights)


def voice(name, text, rng):
    samples = say(text, rng)
    time = np.arange(len(samples)) / RATE
    is_sounding = np.convolve(samples**2, np.ones(160) / 160, "same") > 1e-3
    tone = np.sin(2 * np.pi * TONES[name] * time) * np.maximum(0, np.sin(2 * np.pi * 8 * time)) ** 2
    return (samples + 0.3 * tone * is_sounding).astype(np.float32)


def talk(names, words=8, seed=0):
    """Return the samples of one turn for each of the `names`, and those turns with their texts."""
    rng = np.random.default_rng(seed)
    parts, turns, start = [], [], 0.0
    for name in names:
        text = " ".join(rng.choice(WORDS, words))
        parts.append(voice(name, text, rng))
        turns.append(Segment(text, start, start + len(parts[-1]) / RATE, name))
        start = turns[-1].end
    return np.concatenate(parts), turns


def who_said_what(segments):
    """Return each turn's speaker and text, with the neighbouring segments of one speaker joined."""
    turns = []
    for segment in segments:
        if turns and turns[-1][0] == segment.speaker:
            turns[-1] = (segment.speaker, f"{turns[-1][1]} {segment.text}")
        else:
            turns.append((segment.speaker, segment.text))
    return turns
