"""What training leaves: templates by word, and the space they lie in."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from e2e.baselines.dtw.config import DtwConfig, Warping
from e2e.baselines.dtw.nearest import TemplateIndex
from e2e.baselines.dtw.onepass import Lattice, Network, one_pass, word_loop
from e2e.frontend.classic import FeatureConfig
from lm.support.errors import InputError

_VERSION = 2
_RIVALS = 1.3
"""An isolated word that is this many times as far as the nearest is no rival, and may be abandoned."""


@dataclass(frozen=True, eq=False)
class TemplateModel:
    """Templates are float32 [frames, dims], already multiplied by `transform`; silence's have one frame."""

    config: DtwConfig
    transform: np.ndarray
    templates: Mapping[str, Sequence[np.ndarray]]
    silence: Sequence[np.ndarray]

    @cached_property
    def words(self) -> list[str]:
        return list(self.templates)

    def match(self, frames: np.ndarray) -> Lattice:
        """A column for each word and one for silence. An isolated word's lattice has a single row."""
        if self.config.connected or len(frames) == 0:
            return one_pass(frames, self._loop, self.config.distance, self.config.warp_penalty)
        firsts = np.cumsum([0, *map(len, self.templates.values())])
        distances = np.append(self._index.distances(frames, _RIVALS), np.inf)
        costs = np.minimum.reduceat(distances, firsts)[None]
        costs *= len(frames) if self.config.warping.normalize else 1
        return Lattice(costs, costs.astype(np.float32), np.zeros(costs.shape, np.int32))

    @cached_property
    def _index(self) -> TemplateIndex:
        flat = [template for word in self.templates.values() for template in word]
        return TemplateIndex(flat, self.config.distance, self.config.warping)

    @cached_property
    def _loop(self) -> Network:
        return word_loop(list(self.templates.values()), self.silence, self.config.word_penalty)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        flat = [template for word in self.templates.values() for template in word]
        counts = [[word, len(templates)] for word, templates in self.templates.items()]
        return {"version": _VERSION, "settings": asdict(self.config), "words": counts}, {
            "transform": self.transform,
            "frames": np.concatenate(flat),
            "lengths": np.array([len(template) for template in flat], np.int32),
            "silence": np.concatenate(self.silence),
        }

    @classmethod
    def from_state(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "TemplateModel":
        if header["version"] > _VERSION:
            raise InputError(
                f"has DTW format version {header['version']}, newer than {_VERSION}. Upgrade e2e-asr."
            )
        settings = header["settings"]
        parts = {"features": FeatureConfig(**settings["features"]), "warping": Warping(**settings["warping"])}
        config, counts, lengths = DtwConfig(**settings | parts), dict(header["words"]), arrays["lengths"]
        matrices = [arrays[name].astype(np.float32) for name in ("transform", "frames", "silence")]
        transform, frames, silence = matrices
        # Kernels do not check their indices, so all that they rely on is checked here.
        if not (
            all(m.shape[1:] == (config.features.dims,) and len(m) and np.isfinite(m).all() for m in matrices)
            and len(transform) == config.features.dims
            and min(lengths.min(), *counts.values()) > 0
            and (lengths.sum(), sum(counts.values())) == (len(frames), len(lengths))
        ):
            raise ValueError("the templates do not match their description")
        flat = iter(np.split(frames, np.cumsum(lengths)[:-1]))
        templates = {str(word): list(islice(flat, count)) for word, count in counts.items()}
        return cls(config, transform, templates, list(silence[:, None]))
