"""Writing word lattices in HTK's Standard Lattice Format (SLF), which SRILM and Sphinx read too."""

import re
from collections.abc import Iterator

import numpy as np

from e2e.baselines.hmm.decoder import HmmDecoder
from e2e.baselines.hmm.decoding_lm import lm_step
from e2e.baselines.hmm.graph import NO_WORD
from e2e.baselines.hmm.lattice import END, ORIGIN, WordLattice


def slf_lines(name: str, lattice: WordLattice, decoder: HmmDecoder, times: np.ndarray) -> Iterator[str]:
    """Yield the lines of the SLF file of one lattice.

    A link's score is a + lmscale * l, plus wdpenalty if it has a word. That equals the decoder's score
    divided by the acoustic scale. Nodes are in order of time. Silence and the end of the sentence are !NULL
    links.
    """
    language = decoder.space.language
    scale = decoder.acoustic_scale
    edges = lattice.edges
    node_frames = {ORIGIN: 0} | dict(edges[["target", "frame"]].tolist())
    nodes = sorted(node_frames, key=lambda node: (node == END, node_frames[node], node))
    node_ids = {node: number for number, node in enumerate(nodes)}
    yield "VERSION=1.0"
    yield f"UTTERANCE={_escaped(name)}"
    yield f"lmscale={decoder.lm_weight / scale:.6f} wdpenalty={decoder.length_bonus / scale:.6f}"
    yield f"N={len(nodes)} L={len(edges)}"
    yield from (f"I={node_ids[node]} t={times[node_frames[node]]:.3f}" for node in nodes)
    lm_states = {ORIGIN: language.automaton.start}  # all paths into a node share their state in the LM
    for link, ((source, target, word, *_), score) in enumerate(
        zip(edges.tolist(), lattice.edge_scores, strict=True)
    ):
        log_prob = 0.0
        lm_states[target] = lm_states[source]
        text = "!NULL"
        if target == END:
            log_prob, _ = lm_step(language.automaton, lm_states[source], language.automaton.end)
        elif word != NO_WORD:
            log_prob, lm_states[target] = lm_step(language.automaton, lm_states[source], word)
            text = _escaped(language.words[word])
            score = score - decoder.length_bonus
            if language.unknown[word] and decoder.lm_weight:
                log_prob -= decoder.unknown_penalty / decoder.lm_weight
        acoustic = (score - decoder.lm_weight * log_prob) / scale
        yield f"J={link} S={node_ids[source]} E={node_ids[target]} W={text} a={acoustic:.3f} l={log_prob:.4f}"


def _escaped(text: str) -> str:
    """Escape text for HTK, which reads a leading quote as a string and a backslash with digits as octal."""
    quoted = re.sub(r"""^['"]|\\""", r"\\\g<0>", text)
    return re.sub(r"\s", lambda space: "".join(f"\\{byte:03o}" for byte in space[0].encode()), quoted)
