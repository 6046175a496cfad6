"""The roles of a table's columns or a manifest's keys, and the conversion of one row to an utterance.

A role says what a column holds: ``audio``, ``text``, ``speaker``, ``start`` and so on.
"""

import os
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path

from e2e.audio.reading import audio_info
from e2e.data.importers.column_content import have_same_words, is_orthographic, may_be_text
from e2e.data.importers.corpus import CorpusEntry, segment_duration, split_from_name
from e2e.data.importers.tree import FileTree, fold_name
from e2e.data.manifest import is_absolute
from e2e.formats import SUFFIXES, read_transcript
from e2e.formats.document import AmbiguousTextError
from e2e.formats.fields import parse_channel, parse_seconds, parse_string
from lm.support.errors import InputError

# The column names for each role, in lower case and without spaces or punctuation. If a table has two columns
# for one role, the name that is listed first here wins.
_COLUMN_NAMES = {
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
# The keys of WeNet, FunASR and PaddleSpeech. They are too generic to have a role unless all three are there.
_TOOLKIT_KEYS = (
    {"id": "key", "audio": "wav", "text": "txt"},
    {"id": "key", "audio": "source", "text": "target"},
    {"id": "utt", "audio": "feat", "text": "text"},
)
# Other text columns, such as `prompt` and `tgt_text`, stand beside a transcript for another purpose.
_RIVAL_TEXT_NAME = re.compile(r"(?i)\s*(?:text|sentence|transcript(?:ion)?s?)(?:[\W_]*\d)?\s*")
_METADATA_NAME = re.compile(
    r"(?:utt2)?(?:speakers?|spks?|gender|sex|ages?|accents?|dialects?|emotions?|languages?|langs?|locale|"
    r"durations?|durs?|segments|urls?|licen[cs]e|category|class|genre|intent|translations?|phone(?:me)?s|"
    r"pinyin|checksums?|authors?|artists?|creators?|uploaders?|usernames?|annotators?|credits?|attribution)"
)
_ANNOTATION_NAME = re.compile(
    r"phon\w*|phn|ipa|syll\w*|gloss\w*|transl\w+|comments?|notes?|summar\w+|meta\w*"
)
_ANNOTATION_NAME = re.compile(
    r"phon\w*|phn|ipa|syll\w*|gloss\w*|transl\w+|comments?|notes?|summar\w+|meta\w*"
)
_SPREADSHEET_ERROR = re.compile(r"#(NAME\?|(VALUE|REF|DIV/0)!|N/A)")
_SAMPLE_RANGE = re.compile(r"(.+\.(?:wav|flac|ogg)):(\d{1,12}):(\d{1,12})")  # fairseq's FILE:START:LENGTH
_TIME_UNIT = re.compile(r"[\s_(\[]+(s|secs?|seconds|(?P<milliseconds>ms|milliseconds))[)\]]?$")
_MIN_SAMPLE_RATE = 2000
"""In hertz. A segment whose end implies more units a second than this is counted in samples."""


def column_roles(names: Iterable[str]) -> dict[str, str]:
    """Return the name of the column that plays each role, for the roles that are among `names`."""
    return _column_roles(tuple(names))


@lru_cache(maxsize=256)
def _column_roles(names: tuple[str, ...]) -> dict[str, str]:
    simplified = {
        re.sub(r"[\W_]", "", _TIME_UNIT.sub("", name[:80].strip().lower())): name for name in names[::-1]
    }
    roles = {}
    for role, spellings in _COLUMN_NAMES.items():
        if found := next(
            (simplified[spelling] for spelling in spellings.split() if spelling in simplified), None
        ):
            roles[role] = found
    return next((roles | keys for keys in _TOOLKIT_KEYS if set(keys.values()) <= set(names)), roles)


def chosen_column(names: Iterable[str], tree: FileTree) -> str | None:
    """Return the name of the column that the user chose, or None. ``2`` also stands for ``column 2``."""
    if not tree.chosen_part:
        return None
    wanted = fold_name(tree.chosen_part)
    folded = {fold_name(name).strip(): name for name in names}
    matches = (name for key, name in folded.items() if fnmatchcase(key, wanted))
    return folded.get(wanted) or folded.get(f"column {wanted}") or next(matches, None)


def roles_with_choice(names: Iterable[str], tree: FileTree) -> dict[str, str]:
    """Return `column_roles`, with the column that the user chose as the text."""
    names = tuple(names)
    roles = column_roles(names)
    return roles | {"text": chosen} if (chosen := chosen_column(names, tree)) else roles


def refuse_rival_columns(rows: Sequence[Mapping[str, object]], path: Path, tree: FileTree) -> None:
    """Raise AmbiguousTextError if two columns are headed as transcripts, and their words differ."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    if chosen_column(names, tree) or not (text := column_roles(names).get("text")):
        return

    def cells_of(name: str) -> list[str]:
        return [cell if isinstance(cell := row.get(name), str) else "" for row in rows]

    for name in filter(_RIVAL_TEXT_NAME.fullmatch, names):
        cells = cells_of(name)
        if may_be_text(cells) and is_orthographic(cells) and not have_same_words(cells_of(text), cells):
            raise AmbiguousTextError(rival_columns_message(path, [text, name]))


def rival_columns_message(path: Path, names: Sequence[str]) -> str:
    return (
        f"{path}: {' and '.join(f'`{name}`' for name in names)} hold different words for the same audio. "
        f"Choose the transcript's column, as in --text {shlex.quote(names[0])}."
    )


def is_metadata_column(name: str) -> bool:
    """Whether a column of this name holds metadata, and not transcripts."""
    return bool(_METADATA_NAME.fullmatch(name.strip().lower())) or bool(
        column_roles([name]).keys() - {"text"}
    )


def is_metadata_file(path: Path) -> bool:
    """Whether a file's name says that it lists metadata, as ``utt2spk`` or ``durations.txt`` do."""
    words = re.findall("[a-z2]+", path.name.lower())
    return any(map(_METADATA_NAME.fullmatch, words)) and not any(
        re.match("trans(?!l)|text", word) for word in words
    )


def is_annotation_name(name: str) -> bool:
    """Whether the name of a file, folder or field says that it holds phones, a translation or metadata."""
    return any(
        _METADATA_NAME.fullmatch(word) or _ANNOTATION_NAME.fullmatch(word)
        for word in re.findall("[a-z]+", name.lower())
    )


def resolve_transcript(cell: str, base: Path) -> str:
    """Return a cell's text, or the text of the transcript file that it names, relative to `base`."""
    written = cell.strip().replace("\\", "/")
    if not written.lower().endswith(SUFFIXES):
        return cell
    candidates = (
        [written] if is_absolute(written) else [f"{folder}/{written}" for folder in (base, *base.parents[:3])]
    )
    # For a path from another machine, drop its leading folders one at a time.
    parts = written.split("/")[-8:]
    candidates += ["/".join([str(base), *parts[start:]]) for start in range(1, len(parts))]
    if file := next(filter(os.path.isfile, candidates), None):
        return " ".join(segment.text for segment in read_transcript(file))
    if " " in written:
        return cell
    raise InputError(f"the transcript {written[:300]} looks like a file name, but there is no such file.")


def entry_from_row(
    row: Mapping[str, object], roles: Mapping[str, str], where: str, index_file: Path, tree: FileTree
) -> CorpusEntry:
    """Return the utterance in a row of `index_file`. Its split is None unless a column gives one."""
    for role, key in (("audio", "audio_filepath"), ("text", "text")):
        if roles.get(role) not in row:
            raise InputError(f"the row has no `{roles.get(role, key)}`.")

    def string_of(role: str) -> str | None:
        value = row.get(roles[role]) if role in roles else None
        return None if value is None else parse_string(value, roles[role]).strip() or None

    def seconds_of(role: str) -> float | None:
        if not (name := roles.get(role)):
            return None
        value = parse_seconds(row.get(name), name.lower())
        unit = _TIME_UNIT.search(name.lower())
        return value / 1000 if value and unit and unit["milliseconds"] else value

    text = resolve_transcript(parse_string(row[roles["text"]], roles["text"]), index_file.parent)
    if _SPREADSHEET_ERROR.fullmatch(text):
        raise InputError(f"the transcript is the spreadsheet's error {text}. Type it again, as text.")
    start = seconds_of("start")
    end = seconds_of("end")
    duration = seconds_of("duration")
    name = string_of("audio") or ""
    if sample_range := _SAMPLE_RANGE.fullmatch(name):
        name = sample_range[1]
        start = int(sample_range[2])
        end = start + int(sample_range[3])
    audio = tree.find_audio(name, index_file.parent)
    if end is not None:
        # SpeechBrain counts `start` and `stop` in samples, and `duration` in seconds.
        is_speechbrain = (
            duration and roles.get("end") == "stop" and end > _MIN_SAMPLE_RATE * duration + (start or 0)
        )
        if sample_range or is_speechbrain:
            sample_rate = audio_info(audio).sample_rate
            start, end = (start or 0.0) / sample_rate, end / sample_rate
        duration = segment_duration(start or 0.0, end)
    elif start is None and roles["audio"] != "audio_filepath":
        duration = None  # it only describes the whole file, and its unit is unknown
    split = split_from_name(string_of("split") or "")
    channel_index = string_of("channel_index")
    channel = string_of("channel") if channel_index is None else parse_channel(channel_index)
    return CorpusEntry(
        where,
        audio,
        text,
        id=string_of("id"),
        speaker=string_of("speaker"),
        split=split,
        offset=start or 0.0,
        duration=duration or None,
        channel=channel,
    )
