"""A trained DTW model: the templates of each word and of silence, and the feature transform."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from e2e.baselines.dtw.config import DtwConfig, Warping
from e2e.baselines.dtw.nearest import TemplateIndex
from e2e.baselines.dtw.onepass import TemplateNetwork, WordEndLattice, one_pass, word_loop
from e2e.frontend.classic import FeatureConfig
from lm.support.errors import InputError

_VERSION = 2
_ABANDON_DISTANCE_RATIO = 1.3
"""Matching an isolated word abandons a template at this multiple of the best distance so far."""


@dataclass(frozen=True, eq=False)
class TemplateModel:
    """The templates of a DTW recogniser.

    Each is float32 [frames, dims], and is already multiplied by `transform`. Silence templates have one
    frame.
    """

    config: DtwConfig
    transform: np.ndarray
    templates: Mapping[str, Sequence[np.ndarray]]
    silence: Sequence[np.ndarray]

    @cached_property
    def words(self) -> list[str]:
        return list(self.templates)

    def match(self, frames: np.ndarray) -> WordEndLattice:
        """Match a clip against all templates, and return a lattice with a column for each word and silence.

        The lattice of an isolated word has a single row.
        """
        if self.config.connected or len(frames) == 0:
            return one_pass(frames, self._word_loop, self.config.distance, self.config.warp_penalty)
        first_template_of_word = np.cumsum([0, *map(len, self.templates.values())])
        distances = np.append(self._index.distances(frames, _ABANDON_DISTANCE_RATIO), np.inf)
        costs = np.minimum.reduceat(distances, first_template_of_word)[None]
        if self.config.warping.normalize:
            costs *= len(frames)
        return WordEndLattice(costs, costs.astype(np.float32), np.zeros(costs.shape, np.int32))

    @cached_property
    def _index(self) -> TemplateIndex:
        all_templates = [template for word in self.templates.values() for template in word]
        return TemplateIndex(all_templates, self.config.distance, self.config.warping)

    @cached_property
    def _word_loop(self) -> TemplateNetwork:
        return word_loop(list(self.templates.values()), self.silence, self.config.word_penalty)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header and the named arrays that a model file stores."""
        all_templates = [template for word in self.templates.values() for template in word]
        counts = [[word, len(templates)] for word, templates in self.templates.items()]
        header = {"version": _VERSION, "settings": asdict(self.config), "words": counts}
        return header, {
            "transform": self.transform,
            "frames": np.concatenate(all_templates),
            "lengths": np.array([len(template) for template in all_templates], np.int32),
            "silence": np.concatenate(self.silence),
        }

    @classmethod
    def from_state(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "TemplateModel":
        """Rebuild a model from what `state` returned, in this or an older version."""
        if header["version"] > _VERSION:
            raise InputError(
                f"has DTW format version {header['version']}, newer than {_VERSION}. Upgrade e2e-asr."
            )
        settings = header["settings"]
        parts = {"features": FeatureConfig(**settings["features"]), "warping": Warping(**settings["warping"])}
        config = DtwConfig(**settings | parts)
        counts = dict(header["words"])
        lengths = arrays["lengths"]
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
        all_templates = iter(np.split(frames, np.cumsum(lengths)[:-1]))
        templates = {str(word): list(islice(all_templates, count)) for word, count in counts.items()}
        return cls(config, transform, templates, list(silence[:, None]))
