"""What a neural recogniser stores beside its network. Model files, checkpoints and exports all use this."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from e2e.recognizers.base import Origin
from e2e.recognizers.calibration import Calibration
from e2e.search.internal_lm import InternalLm
from e2e.text import tokenizer  # noqa: F401  (a kind of vocabulary must be defined before it is restored)
from e2e.text.vocabulary import Vocabulary

_INTERNAL_LM = "prior"  # the name of its array in stored files


@dataclass(frozen=True)
class ModelAssets:
    """A neural recogniser's vocabularies, its origin, its internal LM and its calibration.

    Args:
        vocabularies: Each head's vocabulary, with the default head last. Heads may share one object.
    """

    vocabularies: Mapping[str, Vocabulary]
    origin: Origin | None = None
    internal_lm: InternalLm | None = None
    calibration: Calibration | None = None

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return plain data and named arrays, from which `unpack` restores the assets.

        A vocabulary's array is named after its kind. A second, different one of that kind is ``KIND#2``.
        """
        array_names: dict[tuple[str, bytes], str] = {}
        for vocabulary in self.vocabularies.values():
            number = 1 + sum(kind == vocabulary.kind for kind, _ in array_names)
            name = vocabulary.kind if number == 1 else f"{vocabulary.kind}#{number}"
            array_names.setdefault((vocabulary.kind, vocabulary.proto), name)
        arrays = {name: np.frombuffer(proto, np.uint8) for (_, proto), name in array_names.items()}
        if self.internal_lm:
            arrays[_INTERNAL_LM] = self.internal_lm.counts
        by_head = {head: array_names[each.kind, each.proto] for head, each in self.vocabularies.items()}
        origin = asdict(self.origin) if self.origin else None
        if origin and not origin["default_language"]:  # so that earlier releases can open the file
            del origin["default_language"]
        config = {"vocabularies": by_head, "origin": origin}
        if self.calibration:
            config["calibration"] = self.calibration.to_stored()
        return config, arrays

    @classmethod
    def unpack(cls, config: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """Restore what `pack` returned. Other keys in `config` and `arrays` are ignored."""
        restored = {
            name: Vocabulary.restore(name.partition("#")[0], arrays[name].tobytes())
            for name in set(config["vocabularies"].values())
        }
        vocabularies = {head: restored[name] for head, name in config["vocabularies"].items()}
        origin = Origin(**config["origin"]) if config.get("origin") else None
        calibration = Calibration.from_stored(config["calibration"]) if config.get("calibration") else None
        internal_lm = None
        if _INTERNAL_LM in arrays:
            *_, default_vocabulary = vocabularies.values()
            internal_lm = InternalLm(arrays[_INTERNAL_LM], len(default_vocabulary))
        return cls(vocabularies, origin, internal_lm, calibration)
