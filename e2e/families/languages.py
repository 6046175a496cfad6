"""Setting a model to a corpus's language, which Whisper may lack."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.frontend.padding import valid_mask
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_CLIPS, _SECONDS = 4, 15.0
_FOREIGN_SHARE = 0.8
# Whisper's languages, under the first word of their letters' Unicode names.
_WRITTEN = {
    "LATIN": "af az br bs ca cs cy da de en es et eu fi fo fr gl ha haw hr ht hu id is it jw kk la lb ln lt "
    "lv mg mi ms mt nl nn no oc pl pt ro sk sl sn so sq sr su sv sw tk tl tr tt uz vi yo",
    "CYRILLIC": "az ba be bg bs kk mk mn ru sr tg tk tt uk uz",
    "ARABIC": "ar az fa ha ms pa ps sd ur",
    "DEVANAGARI": "hi mr ne sa sd",
    "CJK": "ja ko yue zh",
    "BENGALI": "as bn",
    "HEBREW": "he yi",
    "ARMENIAN": "hy", "ETHIOPIC": "am", "GEORGIAN": "ka", "GREEK": "el", "GUJARATI": "gu", "GURMUKHI": "pa",
    "HANGUL": "ko", "HIRAGANA": "ja", "KANNADA": "kn", "KATAKANA": "ja", "KHMER": "km", "LAO": "lo",
    "MALAYALAM": "ml", "MONGOLIAN": "mn", "MYANMAR": "my", "SINHALA": "si", "TAMIL": "ta", "TELUGU": "te",
    "THAI": "th", "TIBETAN": "bo",
}  # fmt: skip


def check_script(language: str | None, utterances: Sequence[Utterance]) -> None:
    own, found = {name for name, codes in _WRITTEN.items() if language in codes.split()}, _scripts(utterances)
    if own and sum(found[name] for name in found.keys() - own) > _FOREIGN_SHARE * found.total():
        raise InputError(
            f"The language {language} is written in {' or '.join(sorted(own)).title()} letters, and the "
            f"transcripts in {max(found, key=found.__getitem__).title()} ones. Name the transcripts' "
            "language, or none to have it detected."
        )


def set_language(recognizer: TorchRecognizer, language: str | None, utterances: Sequence[Utterance]) -> None:
    """From now on the recogniser has this one language. Whisper detects it if none is named."""
    if not recognizer.origin:
        return
    check_script(language, utterances)
    decoder, known = recognizer.network.heads.get("decoder"), recognizer.origin.languages
    is_kept = decoder or (recognizer.heads and all(map(recognizer.tokenizer.can_spell, _letters(utterances))))
    if language is None and len(known) == 1 and is_kept:
        language = known[0]
    if isinstance(decoder, WhisperDecoder):
        if language is None:
            language = _likeliest(recognizer, decoder, utterances)
            log.info(f"The language seems to be {language}. If it is not, name it.")
        elif language not in decoder.languages:
            nearest = _likeliest(recognizer, decoder, utterances)
            log.warning(
                f"The model lacks the language {language}. It starts from {nearest}, the nearest by ear."
            )
            decoder.amend(languages=decoder.languages | {language: decoder.languages[nearest]})
    recognizer.origin = replace(recognizer.origin, languages=(language,) if language else ())


@torch.no_grad()
def _likeliest(recognizer: TorchRecognizer, decoder: WhisperDecoder, utterances: Sequence[Utterance]) -> str:
    """By the longest clips, among the languages that have the transcripts' script if any has."""
    script = max(found := _scripts(utterances), key=found.__getitem__, default="")
    codes = [code for code in decoder.languages if code in _WRITTEN.get(script, "").split()]
    codes = codes or list(decoder.languages)
    votes = torch.zeros(len(codes))
    for utterance in sorted(utterances, key=lambda each: each.duration or 0)[-_CLIPS:] if codes[1:] else ():
        start = read_clip(utterance, recognizer.sample_rate, min(_SECONDS, recognizer.longest_seconds))
        samples = torch.tensor(start.samples)[None]
        memory, frames = recognizer.network(samples, torch.tensor([samples.shape[1]]))
        opening = decoder.opening(memory, valid_mask(frames, memory.shape[1]))[0]
        votes += opening[[decoder.languages[code] for code in codes]]
    return codes[int(votes.argmax())]


def _scripts(utterances: Sequence[Utterance]) -> Counter[str]:
    return Counter(unicodedata.name(letter, "").partition(" ")[0] for letter in _letters(utterances))


def _letters(utterances: Sequence[Utterance]) -> Iterator[str]:
    sample = utterances[:: len(utterances) // 500 + 1]
    return (letter for utterance in sample for letter in utterance.text if letter.isalpha())
