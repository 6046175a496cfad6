"""Speaker labels that are written into the text: ``Speaker 1: good morning``."""

import re
from collections import Counter
from collections.abc import Sequence

_GENERIC_NAME = (
    r"(?i:speaker|spk|sprecher|locuteur|hablante|interviewe[er]|participant)[ _-]?(?:\d{1,3}|[A-Z])?"
)
_LABEL = re.compile(
    rf"(?:[-–—]|>>+)? ?(?:[\[(](?P<bare>{_GENERIC_NAME})[\])]:?"
    r"|\[?(?P<name>[^\W\d_][\w.'’-]{0,30}(?: [\w.'’#-]{1,30}){0,3})\]?"
    r"(?: \([^()]{1,30}\))? ?(?::(?!\S)|：))\s*"
)
_is_generic_name = re.compile(_GENERIC_NAME).fullmatch
_NAME_PARTICLES = {"al", "bin", "da", "de", "del", "den", "der", "di", "dos", "du", "la", "le", "van", "von"}
_MAX_TITLE_LINES = 3
"""A dialogue's first label may stand below this many lines, such as a title and a date."""
_HEADING = re.compile(r"(?i:note|warning|question|answer|example|step|chapter|part|tip|rule|first|second)\b")


class SpeakerLabels:
    """Separates speaker labels from speech. Words before a colon may be spoken too, so all `turns` decide.

    ``Speaker 2`` is always a label. Any other capitalised name is one if it is in capitals among
    lower-case text, or if the turns are a dialogue.
    """

    def __init__(self, turns: Sequence[str], captions: bool) -> None:
        self._captions = captions
        labels = [_split_label(turn) for turn in turns]
        self._counts = Counter(label[0] for label in labels if label)
        self.is_dialogue = _is_dialogue(labels, captions)
        self.has_several_speakers = self.is_dialogue and len(self._counts) > 1

    def split(self, line: str) -> tuple[str | None, str]:
        """Return the speaker, if the line names one, and the rest of the line."""
        if found := _split_label(line):
            name, rest = found
            stands_out = name.isupper() and (self._captions or (len(name) > 3 and not rest.isupper()))
            recurs = self._captions and self._counts[name] > 1
            if self.is_dialogue or _is_generic_name(name) or stands_out or recurs:
                return name, rest
        return None, line


def _is_dialogue(labels: Sequence[tuple[str, str] | None], captions: bool) -> bool:
    """Whether the lines are speakers' turns, given what `_split_label` made of each."""
    found = [label for label in labels if label]
    counts = Counter(name for name, _ in found)
    recurring = sum(count > 1 for count in counts.values())
    if 2 * len(found) > len(labels) and (captions or recurring or len(found) == len(labels) > 1):
        return True
    if captions or not any(labels[: _MAX_TITLE_LINES + 1]):
        return False
    # The turns have several lines each, so the names themselves must be convincing.
    stand_alone = sum(not rest for _, rest in found)
    full_names = sum(" " in name for name in counts)
    is_single_turn = stand_alone == 1 and labels[0] == found[0] and full_names == 1
    return stand_alone > 1 or is_single_turn or recurring > 1 or full_names == len(counts) > 1


def is_speaker_name(text: str) -> bool:
    """Whether the text would be a label if a colon followed it."""
    return _split_label(f"{text}:") == (text, "")


def _split_label(line: str) -> tuple[str, str] | None:
    """Return the name and the rest, if the line begins with something that could be a label."""
    if not (found := _LABEL.match(line.replace("\xa0", " "))):
        return None
    name = found["bare"] or found["name"]
    words = [word for word in name.split()[:-1] if word not in _NAME_PARTICLES] + name.split()[-1:]
    is_name = not any(word[0].islower() for word in words) and not _HEADING.match(name)
    # In a script without capitals, only shortness tells a name from a clause.
    is_name &= name[0].isupper() or len(name) <= 4 or name[-1].isdigit()
    return (name, line[found.end() :]) if is_name or _is_generic_name(name) else None
