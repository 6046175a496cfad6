"""Fitting a pretrained network to new speech: which layers it gains, and which of them learn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import nn

from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.families.registry import family_of
from e2e.models.encoders.layerwise import LayerwiseEncoder
from e2e.models.heads.classifiers import ConformerCtcHead, Projection
from e2e.models.network import Network
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Characters
from e2e.training.finetune_state import add_lora
from e2e.training.finetuning import resize_vocabulary
from lm.support.errors import InputError

_RATE, _LORA_RATE, _WIDTH = 1e-4, 1e-3, 512  # wider models take lower rates
_TAPS = (0.6, 0.8)  # of the encoder's depth
_SAMPLE_CLIPS, _SAMPLE_SECONDS = 12, 5.0
_MOST_LETTERS_A_FRAME = 0.8


@dataclass(frozen=True)
class Adaptation:
    """How the model in init_from learns. New layers learn at optimization.lr.

    Args:
        way: What learns. head: a small CTC network of ours. decoder: the decoder, and that head beside it
            unless objective.ctc_weight is 0. Both leave the encoder frozen, and cache its output. top: the
            heads and the encoder's last blocks. lora: low-rank changes to every block. all: every block.
            auto: decoder for Whisper, head for other pretrained models, and all for one trained here.
        language: The speech's code, such as fr. Whisper can detect it, and starts from the nearest if it
            lacks it.
        lr: The peak learning rate of pretrained weights, under AdamW. By default, one to suit the model.
        blocks: How many of the encoder's blocks learn, with top.
        rank: The rank of the changes, with lora.
        tail: Seconds of silence that Whisper learns to expect after a clip; null pads to 30 s, as it was.
        keep: The saved weights move back by this share of the way to the pretrained ones, to forget less.
        as_written: A decoder learns the transcripts' capitals and punctuation, though they are not scored.
    """

    way: Literal["auto", "head", "decoder", "top", "lora", "all"] = "auto"
    language: str | None = None
    lr: float | None = None
    blocks: int = 2
    rank: int = 16
    tail: float | None = 0.4
    keep: float = 0.0
    as_written: bool = False

    def __post_init__(self) -> None:
        if min(self.blocks, self.rank) < 1 or not 0 <= self.keep < 1 or min(self.tail or 0, self.lr or 0) < 0:
            raise InputError(
                "blocks and rank are at least 1, tail and lr at least 0, and keep from 0 to below 1."
            )

    def resolved(self, start: TorchRecognizer) -> "Adaptation":
        way, has_decoder = self.way, "decoder" in start.network.heads
        if way == "auto":
            way = cast(Any, family_of(start).default_adaptation_method(start))
        if way == "decoder" and not has_decoder:
            raise InputError(
                "This model has no decoder to adapt. The ways for it are head, top, lora and all."
            )
        narrowness = min(1.0, _WIDTH / getattr(start.network.encoder, "width", _WIDTH))
        return replace(self, way=way, lr=self.lr or (_LORA_RATE if way == "lora" else _RATE * narrowness))

    @property
    def freezes_encoder(self) -> bool:
        return self.way in ("head", "decoder")

    def bare(self, start: TorchRecognizer) -> Network:
        """The frontend and the encoder, as they are to be. The encoder is the start's own."""
        family = family_of(start)
        frontend = family.frontend_for_adaptation(start.network.frontend, self.tail)
        encoder = start.network.encoder
        is_tapped = self.freezes_encoder or family.always_mixes_layers
        if isinstance(encoder, LayerwiseEncoder) and is_tapped and not encoder.taps:
            depth = len(_blocks(encoder))
            encoder.amend(taps=sorted({round(share * depth) for share in _TAPS} - {0, depth}))
        return Network(frontend, encoder)

    def rebuilt(self, start: TorchRecognizer, utterances: Sequence[Utterance], ctc: bool) -> TorchRecognizer:
        """With heads that can write the `utterances`. Without `ctc`, a model with a decoder gains no head."""
        bare = self.bare(start)
        heads = family_of(start).heads_for_adaptation(start, self.way != "head", self.tail)
        vocabularies = dict(start.vocabularies)
        layers, known = heads.pop("ctc", None), vocabularies.get("ctc")
        # Capitals and punctuation are a decoder's work, if there is one.
        texts = [(Normalizer() if heads else start.normalizer)(each.text) for each in utterances]
        letters = "".join(sorted(set().union(*texts) - {" "}))
        if layers and isinstance(known, Characters):
            vocabularies["ctc"] = wider = known.with_letters(letters)
            layers = (
                resize_vocabulary(layers, known.with_letters(""), wider)
                if len(wider) > len(known)
                else layers
            )
        elif self.way == "head" or not layers:
            layers, vocabularies["ctc"] = None, Characters.of(["", " ", *letters], blank=0)
        is_wanted = self.way == "head" or (not layers and (ctc or not heads))
        if is_wanted and isinstance(layers, Projection | None):
            layers = _new_stack(bare, len(vocabularies["ctc"]), layers, utterances, texts)
        network = Network(bare.frontend, bare.encoder, ctc=layers, **heads)
        return TorchRecognizer(network, vocabularies, start.normalizer, start.origin)

    def unfreeze(self, network: Network) -> None:
        """Let the layers of this way learn, and no others."""
        heads, blocks = network.requires_grad_(False).heads, _blocks(network.encoder)
        # Whisper's table of tokens is half of its decoder, and a corpus holds few of them.
        decoder = [getattr(heads["decoder"], "layers", heads["decoder"])] if "decoder" in heads else []
        layers = {"head": [], "decoder": decoder, "top": [*decoder, blocks[-self.blocks :]]}
        chosen = nn.ModuleList(layers.get(self.way, [*decoder, blocks]))
        if self.way == "lora":
            linear = {layer for layer in chosen.modules() if isinstance(layer, nn.Linear)}
            add_lora(network, [name for name, layer in network.named_modules() if layer in linear], self.rank)
        else:
            chosen.requires_grad_()
        if "ctc" in heads:
            heads["ctc"].requires_grad_()


def _blocks(encoder: nn.Module) -> nn.ModuleList:
    """The list of layers that holds most of the encoder's weights."""
    lists = [layer for layer in encoder.modules() if isinstance(layer, nn.ModuleList)]
    sizes = [sum(weight.numel() for weight in layers.parameters()) for layers in lists]
    return lists[int(np.argmax(sizes))] if lists else nn.ModuleList([encoder])


@torch.no_grad()
def _new_stack(
    bare: Network,
    labels: int,
    first: Projection | None,
    utterances: Sequence[Utterance],
    texts: Sequence[str],
) -> ConformerCtcHead:
    """It starts out scoring as the `first` layer does, if there is one."""
    a_frame = [
        len(text) * bare.frame_seconds / ((u.duration or 0) + 0.1)
        for u, text in zip(utterances, texts, strict=True)
    ]
    has_room = 2 * np.quantile(a_frame, 0.95) <= _MOST_LETTERS_A_FRAME
    layers = len(getattr(bare.encoder, "taps", ())) + 1
    stack = ConformerCtcHead(
        bare.encoder.output_size, labels, layers, 2 if has_room and not first else 1, bool(first)
    )
    if stack.direct and first:
        stack.direct.load_state_dict(first.state_dict())
    states = []
    for utterance in utterances[:: len(utterances) // _SAMPLE_CLIPS + 1]:
        seconds = min(_SAMPLE_SECONDS, bare.frontend.longest_seconds)
        samples = torch.tensor(read_clip(utterance, bare.frontend.sample_rate, seconds).samples)
        memory, frames = bare.eval()(samples[None], torch.tensor([len(samples)]))
        states.append(memory[0, : int(frames)])
    stack.standardize(torch.cat(states))
    return stack
