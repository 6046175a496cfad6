"""Lattices in HTK's Standard Lattice Format, which SRILM and Sphinx read too."""

import re
from collections.abc import Iterator

import numpy as np

from e2e.baselines.hmm.decoder import Decoder
from e2e.baselines.hmm.graph import NO_WORD
from e2e.baselines.hmm.language import follow
from e2e.baselines.hmm.lattice import END, ORIGIN, Lattice


def slf_lines(name: str, lattice: Lattice, decoder: Decoder, times: np.ndarray) -> Iterator[str]:
    """A link scores a + lmscale l, and wdpenalty if it has a word: our score over the acoustic scale.

    Nodes are in order of time. Pauses and the end of the sentence are !NULL.
    """
    language, scale, edges = decoder.space.language, decoder.acoustic_scale, lattice.edges
    frames = {ORIGIN: 0} | dict(edges[["target", "frame"]].tolist())
    nodes = sorted(frames, key=lambda node: (node == END, frames[node], node))
    numbers = {node: number for number, node in enumerate(nodes)}
    yield "VERSION=1.0"
    yield f"UTTERANCE={_escaped(name)}"
    yield f"lmscale={decoder.lm_weight / scale:.6f} wdpenalty={decoder.length_bonus / scale:.6f}"
    yield f"N={len(nodes)} L={len(edges)}"
    yield from (f"I={numbers[node]} t={times[frames[node]]:.3f}" for node in nodes)
    states = {ORIGIN: language.automaton.start}  # all paths into a node share their state in the LM
    for link, ((source, target, word, *_), gain) in enumerate(
        zip(edges.tolist(), lattice.gains, strict=True)
    ):
        log_prob, states[target], text = 0.0, states[source], "!NULL"
        if target == END:
            log_prob, _ = follow(language.automaton, states[source], language.automaton.end)
        elif word != NO_WORD:
            log_prob, states[target] = follow(language.automaton, states[source], word)
            text, gain = _escaped(language.words[word]), gain - decoder.length_bonus
            if language.unknown[word] and decoder.lm_weight:
                log_prob -= decoder.unknown_penalty / decoder.lm_weight
        acoustic = (gain - decoder.lm_weight * log_prob) / scale
        yield f"J={link} S={numbers[source]} E={numbers[target]} W={text} a={acoustic:.3f} l={log_prob:.4f}"


def _escaped(text: str) -> str:
    """HTK takes a leading quote for the start of a string, and three digits after a backslash as octal."""
    quoted = re.sub(r"""^['"]|\\""", r"\\\g<0>", text)
    return re.sub(r"\s", lambda space: "".join(f"\\{byte:03o}" for byte in space[0].encode()), quoted)
