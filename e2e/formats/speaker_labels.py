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
_HEADING = re.compile(r"(?i:note|warning|question|answer|example|step|chapter|part|tip|rule|first|second)\b")


class SpeakerLabels:
    """Separates speaker labels from speech. Words before a colon may be spoken too, so all `turns` decide.

    ``Speaker 2`` is always a label. Any other capitalised name is one if it is in capitals among
    lower-case text, or if most turns have one. Outside `captions`, a name must also recur.
    """

    def __init__(self, turns: Sequence[str], captions: bool) -> None:
        self._captions = captions
        self._counts = Counter(found[0] for turn in turns if (found := _split_label(turn)))
        recur = max(self._counts.values(), default=0) > 1
        self._is_dialogue = self._counts.total() * 2 > len(turns) and (captions or recur)

    def split(self, line: str) -> tuple[str | None, str]:
        """Return the speaker, if the line names one, and the rest of the line."""
        if found := _split_label(line):
            name, rest = found
            stands_out = name.isupper() and (self._captions or (len(name) > 3 and not rest.isupper()))
            recurs = self._captions and self._counts[name] > 1
            if self._is_dialogue or _is_generic_name(name) or stands_out or recurs:
                return name, rest
        return None, line


def _split_label(line: str) -> tuple[str, str] | None:
    """Return the name and the rest, if the line begins with something that could be a label."""
    if not (found := _LABEL.match(line.replace("\xa0", " "))):
        return None
    name = found["bare"] or found["name"]
    is_name = not any(word[0].islower() for word in name.split()) and not _HEADING.match(name)
    # In a script without capitals, only shortness tells a name from a clause.
    is_name &= name[0].isupper() or len(name) <= 4 or name[-1].isdigit()
    return (name, line[found.end() :]) if is_name or _is_generic_name(name) else None
