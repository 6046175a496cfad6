"""What the columns of a table or the keys of a manifest mean, and one row as an utterance."""

import os
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from e2e.audio.reading import audio_info
from e2e.data.importers.corpus import Entry, span, split_named
from e2e.data.importers.tree import Tree
from e2e.data.manifest import is_absolute
from e2e.formats import SUFFIXES, read_transcript
from e2e.formats.fields import parse_channel, parse_seconds, parse_string
from lm.support.errors import InputError

# Names without case, spaces and punctuation. Of two columns for one role, the first listed is taken.
_NAMES = {
    "audio": "audiofilepath audiopath audiofile audiofilename filepath filename path wavfilename wavpath "
    "wavfile audio wav file clip recording soundfile",
    "text": "text normalizedtext normalizedtranscription sentence transcript transcription transcripts "
    "rawtext wrd words utterance phrase prompt caption txt normedtext textnormalized srctext tgttext "
    "transcriptpath textpath txtpath textfilepath",
    "id": "id uttid utteranceid segmentid",
    "speaker": "speaker speakerid speakername clientid spk spkid talker userid",
    "split": "split subset partition set",
    "start": "offset start starttime begin begintime",
    "end": "end endtime stop",
    "duration": "duration",
    "channel_index": "channelindex",
    "channel": "channel channelid channelnumber audiochannel chan",
}
# Keys that are too common to have a role, except together: WeNet's, FunASR's and PaddleSpeech's.
_DIALECTS = (
    {"id": "key", "audio": "wav", "text": "txt"},
    {"id": "key", "audio": "source", "text": "target"},
    {"id": "utt", "audio": "feat", "text": "text"},
)
_LABELS = re.compile(
    r"(?:utt2)?(?:speakers?|spks?|gender|sex|ages?|accents?|dialects?|emotions?|languages?|langs?|locale|"
    r"durations?|durs?|segments|urls?|licen[cs]e|category|class|genre|intent|translations?|phone(?:me)?s|"
    r"pinyin|checksums?)"
)
_SPREADSHEET_ERROR = re.compile(r"#(NAME\?|(VALUE|REF|DIV/0)!|N/A)")
_PART_IN_SAMPLES = re.compile(r"(.+\.(?:wav|flac|ogg)):(\d{1,12}):(\d{1,12})")  # fairseq's
_UNIT = re.compile(r"[\s_(\[]+(s|secs?|seconds|(ms|milliseconds))[)\]]?$")


def roles_of(names: Iterable[str]) -> dict[str, str]:
    """role -> the name of its column"""
    return _roles_of(tuple(names))


@lru_cache(maxsize=256)
def _roles_of(names: tuple[str, ...]) -> dict[str, str]:
    plain = {re.sub(r"[\W_]", "", _UNIT.sub("", name[:80].strip().lower())): name for name in names[::-1]}
    roles = {}
    for role, spellings in _NAMES.items():
        if found := next((plain[spelling] for spelling in spellings.split() if spelling in plain), None):
            roles[role] = found
    return next((roles | keys for keys in _DIALECTS if set(keys.values()) <= set(names)), roles)


def is_label(name: str) -> bool:
    """Whether a column of this name holds something that is not a transcript."""
    return bool(_LABELS.fullmatch(name.strip().lower())) or bool(roles_of([name]).keys() - {"text"})


def names_labels(path: Path) -> bool:
    """Whether a file's name says that it lists speakers, times or the like."""
    words = re.findall("[a-z2]+", path.name.lower())
    return any(map(_LABELS.fullmatch, words)) and not any(re.match("trans(?!l)|text", word) for word in words)


def transcript_in(cell: str, base: Path) -> str:
    """The cell, or if it names a transcript's file, as seen from the folder `base`, the text in that."""
    written = cell.strip().replace("\\", "/")
    if not written.lower().endswith(SUFFIXES):
        return cell
    places = [written] if is_absolute(written) else [f"{f}/{written}" for f in (base, *base.parents[:3])]
    # A path from another machine is tried by its ever shorter ends.
    parts = written.split("/")[-8:]
    places += ["/".join([str(base), *parts[start:]]) for start in range(1, len(parts))]
    if file := next(filter(os.path.isfile, places), None):
        return " ".join(segment.text for segment in read_transcript(file))
    if " " in written:
        return cell
    raise InputError(f"the transcript {written[:300]} is a file's name, and there is no such file.")


def entry_of(
    row: Mapping[str, object], roles: Mapping[str, str], where: str, index: Path, tree: Tree
) -> Entry:
    """The utterance in a row of the file `index`. Its split is None unless a column gives it."""
    for role, key in (("audio", "audio_filepath"), ("text", "text")):
        if roles.get(role) not in row:
            raise InputError(f"the row has no `{roles.get(role, key)}`.")

    def label(role: str) -> str | None:
        value = row.get(roles[role]) if role in roles else None
        return None if value is None else parse_string(value, roles[role]).strip() or None

    def time(role: str) -> float | None:
        if not (name := roles.get(role)):
            return None
        seconds, unit = parse_seconds(row.get(name), name.lower()), _UNIT.search(name.lower())
        return seconds / 1000 if seconds and unit and unit[2] else seconds

    text = transcript_in(parse_string(row[roles["text"]], roles["text"]), index.parent)
    if _SPREADSHEET_ERROR.fullmatch(text):
        raise InputError(f"the transcript is the spreadsheet's error {text}. Type it again, as text.")
    start, end, duration = time("start"), time("end"), time("duration")
    name = label("audio") or ""
    if part := _PART_IN_SAMPLES.fullmatch(name):
        name, start, end = part[1], int(part[2]), int(part[2]) + int(part[3])
    audio = tree.find_audio(name, index.parent)
    # SpeechBrain counts `start` and `stop` in samples, and `duration` in seconds.
    if end is not None and (
        part or (duration and roles["end"] == "stop" and end > 2000 * duration + (start or 0))
    ):
        rate = audio_info(audio).sample_rate
        start, end = (start or 0.0) / rate, end / rate
    if end is not None:
        duration = span(start or 0.0, end)
    elif start is None and roles["audio"] != "audio_filepath":
        duration = None  # it only describes the file, in who knows what unit
    split = split_named(label("split") or "")
    index_of_channel = label("channel_index")
    channel = label("channel") if index_of_channel is None else parse_channel(index_of_channel)
    return Entry(
        where, audio, text, label("id"), label("speaker"), split, start or 0.0, duration or None, channel
    )
