"""Writing a pretrained or adapted model back into the folder format of transformers."""

import json
import shutil
from pathlib import Path
from typing import Any

from safetensors.torch import save_file

from e2e.families.registry import family_of
from e2e.families.whisper.network import WhisperDecoder
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.support.errors import InputError
from lm.support.hub import ADAPTER_CONFIG, Snapshot

WEIGHTS_FILE = "model.safetensors"
_COPIED_SUFFIXES = (".json", ".txt", ".model")


def original_files(recognizer: TorchRecognizer) -> Snapshot:
    """Return the model that this was adapted from, whose configuration and processor the export needs."""
    origin = recognizer.origin
    assert origin is not None
    try:
        return Snapshot.of(f"{origin.name}@{origin.revision}" if origin.revision else origin.name)
    except InputError as error:
        raise InputError(
            f"needs the processor's files of {origin.name}, which it was adapted from. {error}"
        ) from error


def write_model(recognizer: TorchRecognizer, original: Snapshot, folder: Path) -> None:
    """Write the weights in float32, beside the original's configuration and processor."""
    for source in filter(None, [original, original.adapter]):
        for file in source.folder.iterdir():
            is_about_weights = file.name == ADAPTER_CONFIG or ".index." in file.name
            if file.suffix in _COPIED_SUFFIXES and not is_about_weights:
                shutil.copyfile(file, folder / file.name)
    weights = {
        name: (weight.float() if weight.is_floating_point() else weight).detach().cpu().contiguous()
        for name, weight in family_of(recognizer).transformers_weights(recognizer)
    }
    save_file(weights, folder / WEIGHTS_FILE, {"format": "pt"})
    config = original.read("config.json") | {"dtype": "float32"}
    config.pop("torch_dtype", None)
    if isinstance(decoder := recognizer.network.heads.get("decoder"), WhisperDecoder):
        config.pop("forced_decoder_ids", None)
        generation = original.read("generation_config.json") | _whisper_generation(recognizer, decoder)
        _write_json(folder / "generation_config.json", generation)
    _write_json(folder / "config.json", config)


def whisper_language(recognizer: TorchRecognizer) -> str | None:
    """Return the code under which other tools know a multilingual Whisper's language. It may be borrowed."""
    decoder = recognizer.network.heads.get("decoder")
    if not isinstance(decoder, WhisperDecoder) or len(decoder.languages) == 1 or not recognizer.language:
        return None
    return recognizer.vocabularies["decoder"].pieces[decoder.languages[recognizer.language]].strip("<|>")


def _whisper_generation(recognizer: TorchRecognizer, decoder: WhisperDecoder) -> dict[str, Any]:
    """Return all that ``generate`` needs of the special tokens, which fine-tuned models often lack."""
    vocabulary = recognizer.vocabularies["decoder"]
    pieces = vocabulary.pieces
    settings: dict[str, Any] = {
        "_from_model_config": False,
        "decoder_start_token_id": decoder.prompt[0],
        "eos_token_id": vocabulary.end,
        "pad_token_id": vocabulary.end,
        "no_timestamps_token_id": decoder.prompt[-1],
        "alignment_heads": decoder.alignment_heads,
        "is_multilingual": len(decoder.languages) > 1,
        "max_length": decoder.most_tokens + len(decoder.prompt),
        "forced_decoder_ids": None,
    }
    if settings["is_multilingual"]:
        settings["lang_to_id"] = {pieces[token]: token for token in decoder.languages.values()}
        settings["task_to_id"] = {task: pieces.index(f"<|{task}|>") for task in ("transcribe", "translate")}
        settings |= {"task": "transcribe", "language": whisper_language(recognizer)}
    return settings


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", "utf-8")
