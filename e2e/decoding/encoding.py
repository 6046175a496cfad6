"""A network's output for one clip, before any search."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

HeadOutputs = Mapping[str, Any]
"""What `HeadModule.search_inputs` gives for one clip, [rows, size], by the name of each head's search.

Each is a NumPy array, except that an attention decoder's may be a tensor that stays on its device.
"""


@dataclass(frozen=True)
class Encoding:
    """All that the searches need of one clip. Tuning computes it once, and searches it many times."""

    outputs: Mapping[str, Any]
    """What `Decoding.prepare` gives for the clip, by the name of each head's search."""
    seconds: float
    silent: bool = False
    """Whether the VAD found no speech in the clip, which then gets no words."""
    log_probs: dict[Hashable, float] = field(default_factory=dict, init=False, compare=False, repr=False)
    """The heads' scores of the texts that a system combination has asked for. Tuning asks many times."""

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self.outputs.values())
