"""Tiny models with random weights, in folders as transformers saves them."""

import json

import pytest
import torch
import transformers as hf
from tokenizers import ByteLevelBPETokenizer, SentencePieceBPETokenizer, Tokenizer

from e2e.families.loading import download
from lm.support.errors import InputError
from tests.tones import WORDS

LANGUAGES = ("en", "fr", "ru")
SPECIAL = [
    "endoftext", "startoftranscript", *LANGUAGES, "translate", "transcribe", "nospeech", "notimestamps",
]  # fmt: skip
LABELS = ["|", "A", "B", "<pad>", "C", "D", "<unk>"]  # no E, and the blank is not first
_BLOCKS = {"hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 32}
_WAVE = {
    "conv_dim": (16, 16, 16), "conv_kernel": (20, 8, 8), "conv_stride": (10, 8, 4),
    "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2,
}  # fmt: skip
CTC_KINDS = {
    "wav2vec2": _WAVE,
    "hubert": _WAVE,
    "wavlm": _WAVE,
    "data2vec-audio": _WAVE,
    "sew": _WAVE,
    "sew-d": _WAVE,
    "unispeech": _WAVE,
    "unispeech-sat": _WAVE,
    "wav2vec2-conformer": _WAVE,
    "wav2vec2-bert": {"output_hidden_size": 32, "conv_depthwise_kernel_size": 5},
}


def from_the_hub(name):
    try:
        download(name)
    except InputError as error:
        pytest.skip(f"needs a download: {error}")
    return name


def byte_pairs():
    learnt = ByteLevelBPETokenizer()
    learnt.train_from_iterator([" " + " ".join([*WORDS, "Bad", "12"])] * 2, show_progress=False)
    model = json.loads(learnt.to_str())["model"]
    return {"vocab": model["vocab"], "merges": [tuple(pair) for pair in model["merges"]]}


def whisper(folder, seed=0, **settings):
    """It takes 3 s at a time."""
    tokenizer = hf.WhisperTokenizer(**byte_pairs())
    tokenizer.add_special_tokens({"additional_special_tokens": [f"<|{name}|>" for name in SPECIAL]})
    end, start = tokenizer.convert_tokens_to_ids(["<|endoftext|>", "<|startoftranscript|>"])
    sizes = {"layers": 2, "attention_heads": 2, "ffn_dim": 64}
    config = hf.WhisperConfig(
        vocab_size=len(tokenizer), d_model=32, max_source_positions=150, max_target_positions=32,
        pad_token_id=end, bos_token_id=end, eos_token_id=end, decoder_start_token_id=start,
        begin_suppress_tokens=None, init_std=0.15,
        **{f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()}
        | settings,
    )  # fmt: skip
    torch.manual_seed(seed)
    for part in (hf.WhisperForConditionalGeneration(config), tokenizer):
        part.save_pretrained(folder)
    return folder


def ctc(folder, kind="wav2vec2", head=True, vocabulary=None, **settings):
    folder.mkdir(exist_ok=True)
    labels = {label: number for number, label in enumerate(LABELS)}
    (folder / "vocab.json").write_text(json.dumps(vocabulary or labels))
    options = {"target_lang": next(iter(vocabulary))} if vocabulary else {}
    tokenizer = hf.Wav2Vec2CTCTokenizer(folder / "vocab.json", bos_token=None, eos_token=None, **options)
    config = hf.AutoConfig.for_model(
        kind, vocab_size=len(LABELS), pad_token_id=3, **_BLOCKS, **CTC_KINDS[kind], **settings
    )
    torch.manual_seed(0)
    model = (hf.AutoModelForCTC if head else hf.AutoModel).from_config(config)
    extractor = hf.SeamlessM4TFeatureExtractor() if kind == "wav2vec2-bert" else hf.Wav2Vec2FeatureExtractor()
    for part in (model, extractor, *[tokenizer] * head):
        part.save_pretrained(folder)
    return folder


def subwords(*special, blank=None):
    """A tokenizer in SentencePiece's style. The blank, if there is one, comes last."""
    learnt = SentencePieceBPETokenizer()
    learnt.train_from_iterator(
        [" ".join([*WORDS, "Bad."])] * 2, 20, special_tokens=["<unk>", *special], show_progress=False
    )
    learnt.add_special_tokens([blank] if blank else [])
    return Tokenizer.from_str(learnt.to_str())


def parakeet(folder, kind="tdt"):
    tokenizer = hf.ParakeetTokenizer(
        tokenizer_object=subwords(blank="<pad>"), pad_token="<pad>", unk_token="<unk>"
    )
    blank = len(tokenizer) - 1
    encoder = _BLOCKS | {
        "num_hidden_layers": 2,
        "subsampling_conv_channels": 8,
        "subsampling_factor": 4,
        "layerdrop": 0,
        "initializer_range": 0.2,
    }
    head = (
        {"blank_token_id": blank, "decoder_hidden_size": 32, "initializer_range": 0.4}
        if kind != "ctc"
        else {}
    )
    config = hf.AutoConfig.for_model(
        f"parakeet_{kind}", vocab_size=blank + 1, pad_token_id=blank, encoder_config=encoder, **head
    )
    torch.manual_seed(0)
    model = getattr(hf, f"ParakeetFor{kind.upper()}")(config)
    model.generation_config.decoder_start_token_id = blank
    model.generation_config.suppress_tokens = list(range(blank + 1, blank + 6)) if kind == "tdt" else None
    for part in (model, tokenizer, hf.ParakeetFeatureExtractor()):
        part.save_pretrained(folder)
    return folder


def moonshine(folder, **settings):
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=subwords("<s>", "</s>"), eos_token="</s>")
    sizes = {
        f"{side}_num_{name}": 2
        for side in ("encoder", "decoder")
        for name in ("hidden_layers", "attention_heads")
    }
    config = hf.MoonshineConfig(
        vocab_size=len(tokenizer),
        hidden_size=36,
        intermediate_size=48,
        initializer_range=0.2,
        **sizes,
        **settings,
    )
    torch.manual_seed(0)
    for part in (
        hf.MoonshineForConditionalGeneration(config),
        tokenizer,
        hf.Wav2Vec2FeatureExtractor(do_normalize=False),
    ):
        part.save_pretrained(folder)
    return folder


def causal_lm(folder):
    tokenizer = hf.GPT2Tokenizer(**byte_pairs())
    end = tokenizer.eos_token_id
    torch.manual_seed(0)
    config = hf.GPT2Config(
        vocab_size=len(tokenizer), n_embd=16, n_layer=1, n_head=2, bos_token_id=end, eos_token_id=end
    )
    for part in (hf.GPT2LMHeadModel(config), tokenizer):
        part.save_pretrained(folder)
    return folder
