"""The family of wav2vec 2.0, HuBERT, WavLM, MMS and the other models that `AutoModelForCTC` loads."""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from e2e.families.base import Family
from e2e.families.ctc.loading import load_ctc
from e2e.families.ctc.network import TransformersEncoder, output_layer
from e2e.models.heads.classifiers import Projection
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import read_config


class CtcFamily(Family):
    title = "a CTC speech model"
    encoder_class = TransformersEncoder

    def accepts(self, config: dict[str, Any]) -> bool:
        from transformers import MODEL_FOR_CTC_MAPPING

        return type(read_config(config)) in MODEL_FOR_CTC_MAPPING

    def load(self, snapshot: Snapshot, language: str | None) -> TorchRecognizer:
        return load_ctc(snapshot, language)

    def transformers_weights(self, recognizer: TorchRecognizer) -> Iterator[tuple[str, Tensor]]:
        model = cast(TransformersEncoder, recognizer.network.encoder).model
        head = recognizer.network.heads.get("ctc")
        if not isinstance(head, Projection) or len(head.weight) != model.config.vocab_size:
            raise InputError(
                "has a new CTC head or new letters, which transformers' class has no place for. Export it "
                "with --format onnx, or adapt it with --config adapt/all on text in its own alphabet."
            )
        yield from model.state_dict().items()
        with torch.device("meta"):
            whole = type(model)(model.config)
        layer = whole.get_submodule(name := output_layer(whole))
        yield f"{name}.weight", head.weight.reshape(layer.weight.shape)
        if layer.bias is not None:
            yield f"{name}.bias", head.bias
