"""Choosing a training recipe from a corpus's hours, speakers, clips, vocabulary and speaking rate."""

import math
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from e2e.audio.reading import audio_info
from e2e.pipeline.costs import CostModel
from e2e.pipeline.profile import CorpusProfile
from e2e.text.tokenizer import Tokenizer, TokenizerConfig

_MAX_SAMPLE_RATE = 16000
_MAX_TOKENS_PER_FRAME = 0.95  # CTC needs a frame for each token
_MIN_HOURS_FOR_FINE_RESOLUTION = 3
_MIN_BATCH_SECONDS = 10
_EPOCHS_BY_HOURS = {0.15: 100, 0.63: 32, 2: 30, 10: 28, 100: 20}
_MIN_EPOCHS = 12  # a time limit that allows fewer gets a smaller network
_EPOCH_FACTOR_IN_NOISE = 3  # a small corpus needs that, or the noise costs accuracy on clean speech
_VALIDATIONS = 8
_ATTENTION_DECODER = {
    "decoder": {"class_path": "e2e.models.TransformerDecoder", "init_args": {"width": 64, "blocks": 1}},
    "objective": {"ctc_weight": 0.7, "guided_attention": 0.5},
}


class _TimeResolution(NamedTuple):
    """The frontend's window and hop in seconds, and the subsampling factors to try, from the largest."""

    window: float
    hop: float
    subsamplings: tuple[int, ...]


_COARSE = _TimeResolution(0.032, 0.02, (3, 2, 1))
_FINE = _TimeResolution(0.025, 0.01, (4, 3, 2))  # worth its compute on hours of open-vocabulary speech
_FINE_STREAMING = _FINE._replace(subsamplings=(6, 4, 2))  # training's chunk sizes assume 60 ms frames


class _NetworkSize(NamedTuple):
    """A Conformer and its training settings, for a corpus of up to `max_hours`."""

    max_hours: float
    mels: int
    bpe_merges: int
    width: int
    blocks: int
    heads: int
    kernel: int
    attend_every: int
    dropout: float
    batch_seconds: int
    lr: float
    weight_decay: float
    joiner_width: int
    """The width of the RNN-T joiner that an open vocabulary gets, or 0 for CTC alone."""

    @property
    def million_parameters(self) -> float:
        """A rough count."""
        return 13e-6 * self.blocks * self.width**2


# The second and the fourth are the encoders of the AN4 and ten-hour recipes. The others follow their trend.
_SIZES = (
    _NetworkSize(0.5, 40, 12, 96, 4, 2, 5, 4, 0.1, 40, 0.009, 0.15, 0),
    _NetworkSize(2, 40, 49, 96, 4, 2, 5, 2, 0.1, 40, 0.009, 0.15, 96),
    _NetworkSize(5, 48, 49, 128, 5, 2, 7, 3, 0.05, 60, 0.007, 0.12, 128),
    _NetworkSize(20, 48, 49, 160, 6, 2, 9, 3, 0.0, 100, 0.005, 0.1, 160),
    _NetworkSize(150, 64, 200, 224, 10, 4, 15, 2, 0.0, 200, 0.003, 0.1, 224),
    _NetworkSize(math.inf, 80, 1000, 320, 12, 5, 15, 1, 0.0, 320, 0.002, 0.05, 320),
)


def choose_recipe(
    profile: CorpusProfile,
    streaming: bool = False,
    cpu_seconds: float | None = None,
    noisy: bool = False,
    from_scratch: bool = True,
) -> dict[str, Any]:
    """Return the settings of `e2e fit` for training on the corpus from scratch.

    Args:
        profile: The training set.
        streaming: Whether the encoder has to stream.
        cpu_seconds: The time limit if training is on a CPU, where a smaller network with more epochs wins.
        noisy: Whether training adds background noise or reverberation.
        from_scratch: False if the user names a model to start from, whose network replaces the recipe's.
    """
    size = _network_size(profile, cpu_seconds)
    is_small = size.width == _SIZES[0].width
    has_hybrid_hmm = from_scratch and not streaming and profile.suits_hybrid_hmm
    resolution = _time_resolution(profile, streaming) if from_scratch else _COARSE
    augmentation = _augmentation(profile, resolution)
    tokenizer_config = _tokenizer_config(profile, size)
    texts = profile.word_counts if profile.has_closed_vocabulary else (each.text for each in profile.sample)
    tokenizer = Tokenizer.train(texts, tokenizer_config.kind, tokenizer_config.size, quiet=True)
    sample_rate = int(median(audio_info(utterance.audio).sample_rate for utterance in profile.sample[::20]))
    epochs = _epochs(profile.hours)
    if noisy and is_small:
        epochs *= _EPOCH_FACTOR_IN_NOISE
    frontend = {
        "sample_rate": min(sample_rate, _MAX_SAMPLE_RATE),
        "mels": size.mels,
        "window": resolution.window,
        "hop": resolution.hop,
    }
    subsampling = _subsampling(profile, tokenizer, resolution, augmentation["tempo"])
    encoder = {
        "width": size.width,
        "blocks": size.blocks,
        "heads": size.heads,
        "kernel": size.kernel,
        "subsampling": subsampling,
        "attend_every": size.attend_every,
        "dropout": size.dropout,
        "patch_filters": 64,
        "reach": 0 if profile.has_closed_vocabulary else 40,
        "streaming": streaming,
    }
    return {
        "auto_precision": not is_small,  # the smallest network gains nothing from bfloat16
        "trainer": {"max_epochs": epochs, "check_val_every_n_epoch": epochs_between_validations(epochs)},
        "model": {
            "frontend": frontend,
            "tokenizer": {"kind": tokenizer_config.kind, "size": len(tokenizer)},
            "encoder": {"class_path": "e2e.models.Conformer", "init_args": encoder},
            "augmentation": augmentation,
            "optimization": {"lr": size.lr, "weight_decay": size.weight_decay},
            **_heads(profile, size, streaming, has_hybrid_hmm),
        },
        "data": {
            "batch_seconds": profile.batch_seconds(_MIN_BATCH_SECONDS, size.batch_seconds),
            "join": 0.4 if is_small and not profile.suits_hmm else 0.0,
            "hmm": "auto" if profile.suits_hmm else None,
            "hybrid_hmm": has_hybrid_hmm,
        },
    }


def epochs_between_validations(epochs: int) -> int:
    return max(1, epochs // _VALIDATIONS)


def _network_size(profile: CorpusProfile, cpu_seconds: float | None) -> _NetworkSize:
    """Return the size for the corpus's hours, or a smaller one if the time limit calls for it."""
    costs = CostModel(profile)
    chosen = _SIZES[0]
    for larger in _SIZES[1:]:
        training_seconds = _MIN_EPOCHS * costs.epoch_seconds_from_scratch(larger.million_parameters)
        is_affordable = larger.width == chosen.width or training_seconds <= (cpu_seconds or math.inf)
        if profile.hours <= chosen.max_hours or not is_affordable:
            break
        chosen = larger
    return chosen


def _epochs(hours: float) -> int:
    """Interpolate the table of epochs on a logarithmic scale of hours."""
    log_hours = np.log(max(hours, 1e-3))
    return round(np.interp(log_hours, np.log(list(_EPOCHS_BY_HOURS)), list(_EPOCHS_BY_HOURS.values())))


def _time_resolution(profile: CorpusProfile, streaming: bool) -> _TimeResolution:
    if profile.has_closed_vocabulary or profile.hours < _MIN_HOURS_FOR_FINE_RESOLUTION:
        return _COARSE
    return _FINE_STREAMING if streaming else _FINE


def _heads(
    profile: CorpusProfile, size: _NetworkSize, streaming: bool, has_hybrid_hmm: bool
) -> dict[str, Any]:
    """Return the attention decoder or RNN-T that is trained beside CTC, if any, and the losses' weights."""
    if profile.has_closed_vocabulary:
        return _transducer(hidden=96) if streaming else _ATTENTION_DECODER
    # An RNN-T's search scores every token for every prefix, which is slow with thousands of characters.
    if profile.is_spaceless or not size.joiner_width:
        return {}
    objective = {"ctc_weight": 0.25, "frame_weight": 0.4, "band": 4}
    if has_hybrid_hmm:
        objective |= {"frame_weight": 0.7, "mmi_weight": 1.5}
    return _transducer(hidden=size.joiner_width, dropout=size.dropout) | {"objective": objective}


def _transducer(**arguments: float) -> dict[str, Any]:
    return {"decoder": {"class_path": "e2e.models.Transducer", "init_args": arguments}}


def _augmentation(profile: CorpusProfile, resolution: _TimeResolution) -> dict[str, float]:
    """Return the augmentation. Lists and commands vary far more in speaking rate than running speech does."""
    if profile.has_closed_vocabulary:
        settings = {"tempo": 0.6, "warp": 0.18, "noise": 0.3}
        recut_share = 0.5
    else:
        settings = {"tempo": 0.2, "warp": 0.15, "noise": 0.2}
        recut_share = 0.8
    if not profile.has_many_speakers:
        settings["warp"] = 0.08
    masks_per_second = 1 if profile.hours <= 5 else 1.5
    mask_seconds = 0.08 if profile.hours <= 2 else 0.12
    return settings | {
        "time_masks": round(100 * resolution.hop * masks_per_second, 1),
        "time_width": round(mask_seconds / resolution.hop),
        "recut": recut_share if profile.suits_hmm else 0.0,  # it cuts at the HMM's word boundaries
        "recut_seconds": round(np.clip(2 * profile.mean_clip_seconds, 3, 8)),
    }


def _tokenizer_config(profile: CorpusProfile, size: _NetworkSize) -> TokenizerConfig:
    if profile.has_closed_vocabulary:  # enough for most words to be one token
        return TokenizerConfig("bpe", 100 + 2 * len(profile.word_counts))
    if profile.is_spaceless:
        return TokenizerConfig("char")
    special_tokens = 4
    return TokenizerConfig("bpe", len(profile.alphabet) + special_tokens + size.bpe_merges)


def _subsampling(
    profile: CorpusProfile, tokenizer: Tokenizer, resolution: _TimeResolution, tempo: float
) -> int:
    """Return the largest subsampling that leaves CTC enough frames in 99% of the utterances, even sped up."""
    tokens_per_frame = [
        len(tokenizer.encode(utterance.text)) / ((utterance.duration or 0) / resolution.hop + 1)
        for utterance in profile.sample
    ]
    fastest = np.quantile(tokens_per_frame, 0.99) * (1 + tempo)
    factors = resolution.subsamplings
    return next((factor for factor in factors if factor * fastest <= _MAX_TOKENS_PER_FRAME), factors[-1])
