"""Compiles JSGF grammars (JSpeech Grammar Format, w3.org/TR/jsgf) to deterministic weighted word automata.

`syntax` parses a file, `imports` resolves rule names, `expansion` builds a nondeterministic automaton, and
`automaton` determinises it.
"""

from collections.abc import Callable
from pathlib import Path

from e2e.search.jsgf.automaton import Grammar, determinize
from e2e.search.jsgf.expansion import expand

__all__ = ["Grammar", "read_grammar"]


def read_grammar(path: str | Path, normalize: Callable[[str], str] = str) -> Grammar:
    """Compile the public rules of a JSGF file. `normalize` converts each token to the model's words."""
    return determinize(expand(Path(path), normalize))
