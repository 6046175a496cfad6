"""Adapting a pretrained network to new speech: which layers it gains, and which of its layers learn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np
import torch
from torch import nn

from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.families.registry import family_of
from e2e.models.encoders.layerwise import LayerwiseEncoder
from e2e.models.heads.classifiers import ConformerCtcHead, Projection
from e2e.models.network import Network
from e2e.recognizers.backends.torch.placement import is_large
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.text.vocabulary import CharacterVocabulary
from e2e.training.finetune_state import add_lora
from e2e.training.finetuning import resize_vocabulary
from lm.support.errors import InputError

Method = Literal["auto", "head", "decoder", "top", "lora", "all"]

_FINETUNING_LR = 1e-4
_LORA_LR = 1e-3
_REFERENCE_WIDTH = 512  # a wider encoder takes a proportionally lower learning rate
_MERGED_FRAMES = 0.5
_MERGING_SHARE_OF_TRAINING = 0.9  # in the rest, the model gets used to all the frames again
_MIXED_LAYER_DEPTHS = (0.6, 0.8)  # the layers that a new CTC head reads beside the last, as shares of depth
_STATISTICS_CLIPS = 12  # from which a new CTC head learns the mean and variance of its input
_STATISTICS_SECONDS = 5.0  # of each of those clips
_MAX_LETTERS_PER_FRAME = 0.8  # in faster speech, the CTC head does not halve the frame rate


@dataclass(frozen=True)
class Adaptation:
    """How the model in init_from is fine-tuned. New layers learn at optimization.lr.

    Args:
        way: The adaptation method. head: train a small Conformer CTC head. decoder: fine-tune the decoder,
            with such a head beside it unless objective.ctc_weight is 0. These two keep the encoder frozen,
            and cache its output. top: fine-tune the heads and the encoder's last blocks. lora: train
            low-rank adapters (LoRA) in every block. all: fine-tune every block. auto: decoder for Whisper,
            head for other pretrained models, and all for a model that was trained here.
        language: The code of the spoken language, such as fr. Whisper can detect it. For a language that it
            lacks, it starts from the one that sounds most like it.
        lr: The peak learning rate of the pretrained weights, under AdamW. By default it suits the model.
        blocks: How many of the encoder's blocks the method top fine-tunes.
        rank: The rank of the LoRA adapters.
        tail: The seconds of silence that Whisper learns to expect after a clip. With null, it goes on
            padding every clip to 30 s.
        keep: The weight of the pretrained model when it is interpolated with the fine-tuned one at the end
            (WiSE-FT; Wortsman et al., 2022). A higher weight forgets less. auto chooses it by the dev loss.
        as_written: The decoder learns the transcripts' capitals and punctuation, though they are not scored.
        merged_frames: The share of Whisper's frames that training merges into similar neighbours, which
            makes a step faster. The last tenth of training merges none, and at most six frames become one.
            auto is 0.5 on a CPU. It is 0 on a GPU, for a small network, and with a CTC head.
        few_passes: Halve the default learning rate, and freeze the lowest third of the encoder's blocks.
            This suits training of under two passes over the corpus.
    """

    way: Method = "auto"
    language: str | None = None
    lr: float | None = None
    blocks: int = 2
    rank: int = 16
    tail: float | None = 0.4
    keep: float | Literal["auto"] = 0.0
    as_written: bool = False
    merged_frames: float | Literal["auto"] = "auto"
    few_passes: bool = False

    def __post_init__(self) -> None:
        is_weight = self.keep == "auto" or 0 <= self.keep < 1
        if min(self.blocks, self.rank) < 1 or not is_weight or min(self.tail or 0, self.lr or 0) < 0:
            raise InputError(
                "blocks and rank are at least 1, tail and lr at least 0, and keep from 0 to below 1."
            )
        if self.merged_frames != "auto" and not 0 <= self.merged_frames < 1:
            raise InputError("merged_frames is auto, or a share from 0 to below 1.")

    def resolved(self, start: TorchRecognizer) -> "Adaptation":
        """Return these settings with the method and the learning rate that suit the model `start`."""
        method = self.way
        if method == "auto":
            method = cast(Method, family_of(start).default_adaptation_method(start))
        if method == "decoder" and "decoder" not in start.network.heads:
            raise InputError(
                "This model has no decoder to adapt. The methods for it are head, top, lora and all."
            )
        width = getattr(start.network.encoder, "width", _REFERENCE_WIDTH)
        default_lr = _LORA_LR if method == "lora" else _FINETUNING_LR * min(1.0, _REFERENCE_WIDTH / width)
        return replace(self, way=method, lr=self.lr or default_lr / (2 if self.few_passes else 1))

    def merged_share(self, network: Network, device: torch.device, progress: float) -> float:
        """Return the share of the frames that the encoder merges, when that share of training is done."""
        if progress >= _MERGING_SHARE_OF_TRAINING:
            return 0.0
        if self.merged_frames != "auto":
            return self.merged_frames
        gains_time = device.type == "cpu" and is_large(network) and "ctc" not in network.heads
        return _MERGED_FRAMES if gains_time else 0.0

    @property
    def freezes_encoder(self) -> bool:
        return self.way in ("head", "decoder")

    def bare(self, start: TorchRecognizer) -> Network:
        """Return the adapted model's frontend and encoder, without heads. The encoder is `start`'s own."""
        family = family_of(start)
        frontend = family.frontend_for_adaptation(start.network.frontend, self.tail)
        encoder = start.network.encoder
        mixes_layers = self.freezes_encoder or family.always_mixes_layers
        if mixes_layers and isinstance(encoder, LayerwiseEncoder) and not encoder.taps:
            depth = len(_encoder_blocks(encoder))
            encoder.amend(taps=sorted({round(share * depth) for share in _MIXED_LAYER_DEPTHS} - {0, depth}))
        return Network(frontend, encoder)

    def build(self, start: TorchRecognizer, utterances: Sequence[Utterance], ctc: bool) -> TorchRecognizer:
        """Return the recogniser to train, whose heads can write the transcripts of `utterances`.

        A model that has a decoder gains a CTC head only if `ctc` is set.
        """
        bare = self.bare(start)
        decoders = family_of(start).heads_for_adaptation(start, self.way != "head", self.tail)
        ctc_head = decoders.pop("ctc", None)
        vocabularies = dict(start.vocabularies)
        # Capitals and punctuation are left to a decoder, if there is one.
        plain = replace(start.normalizer, lowercase=True, strip_punctuation=True)
        normalize = plain if decoders else start.normalizer
        texts = [normalize(each.text) for each in utterances]
        letters = "".join(sorted(set().union(*texts) - {" "}))
        if ctc_head and isinstance(known := vocabularies["ctc"], CharacterVocabulary):
            vocabularies["ctc"] = extended = known.with_letters(letters)
            if len(extended) > len(known):
                ctc_head = resize_vocabulary(ctc_head, known.with_letters(""), extended)
        elif self.way == "head" or not ctc_head:
            ctc_head = None
            vocabularies["ctc"] = CharacterVocabulary.of(["", " ", *letters], blank=0)
        needs_new_head = self.way == "head" or (not ctc_head and (ctc or not decoders))
        if needs_new_head and isinstance(ctc_head, Projection | None):
            ctc_head = _new_ctc_head(bare, len(vocabularies["ctc"]), ctc_head, utterances, texts)
        network = Network(bare.frontend, bare.encoder, ctc=ctc_head, **decoders)
        return TorchRecognizer(network, vocabularies, start.normalizer, start.origin)

    def unfreeze(self, network: Network) -> None:
        """Let the layers that this method trains learn, and freeze all others."""
        heads = network.requires_grad_(False).heads
        trained = nn.ModuleList()
        if "decoder" in heads and self.way != "head":
            # Only the blocks learn: Whisper's embedding is half of its decoder, and mostly unused.
            trained.append(getattr(heads["decoder"], "layers", heads["decoder"]))
        if not self.freezes_encoder:
            blocks = _encoder_blocks(network.encoder)
            lowest = len(blocks) // 3 if self.few_passes else 0
            trained.append(blocks[-self.blocks :] if self.way == "top" else blocks[lowest:])
        if self.way == "lora":
            linear = {layer for layer in trained.modules() if isinstance(layer, nn.Linear)}
            add_lora(network, [name for name, layer in network.named_modules() if layer in linear], self.rank)
        else:
            trained.requires_grad_()
        if "ctc" in heads:
            heads["ctc"].requires_grad_()


def _encoder_blocks(encoder: nn.Module) -> nn.ModuleList:
    """Return the encoder's stack of blocks, taken to be the list of layers that holds the most weights."""
    lists = [layer for layer in encoder.modules() if isinstance(layer, nn.ModuleList)]
    sizes = [sum(weight.numel() for weight in layers.parameters()) for layers in lists]
    return lists[int(np.argmax(sizes))] if lists else nn.ModuleList([encoder])


@torch.no_grad()
def _new_ctc_head(
    bare: Network,
    labels: int,
    pretrained: Projection | None,
    utterances: Sequence[Utterance],
    texts: Sequence[str],
) -> ConformerCtcHead:
    """Return a Conformer CTC head. Given a `pretrained` output layer, it starts with that one's scores."""
    letters_per_frame = [
        len(text) * bare.frame_seconds / ((utterance.duration or 0) + 0.1)
        for utterance, text in zip(utterances, texts, strict=True)
    ]
    fits_half_rate = 2 * np.quantile(letters_per_frame, 0.95) <= _MAX_LETTERS_PER_FRAME
    head = ConformerCtcHead(
        bare.encoder.output_size,
        labels,
        layers=len(getattr(bare.encoder, "taps", ())) + 1,
        subsampling=2 if fits_half_rate and not pretrained else 1,
        direct=pretrained is not None,
    )
    if head.direct and pretrained:
        head.direct.load_state_dict(pretrained.state_dict())
    seconds = min(_STATISTICS_SECONDS, bare.frontend.longest_seconds)
    outputs = []
    for utterance in utterances[:: len(utterances) // _STATISTICS_CLIPS + 1]:
        samples = torch.tensor(read_clip(utterance, bare.frontend.sample_rate, seconds).samples)
        memory, frames = bare.eval()(samples[None], torch.tensor([len(samples)]))
        outputs.append(memory[0, : int(frames)])
    head.standardize(torch.cat(outputs))
    return head
