"""Marking both ends of an export's settings file, so that a copy that was cut short is told from an edit."""

from pathlib import Path

from lm.support.errors import InputError

_FIRST_LINE = "# The search settings of this export. You may edit them, but keep the last line."
_LAST_LINE = "# End of the settings."


def mark_ends(path: Path) -> None:
    """Put the settings between two comments."""
    path.write_text(f"{_FIRST_LINE}\n{path.read_text('utf-8')}{_LAST_LINE}\n", "utf-8", newline="\n")


def checked_settings(path: Path) -> Path:
    """Return `path`, or raise InputError if the file is missing, empty or cut short.

    A file without the first comment was written by the user, by `tune` or by an earlier release.
    """
    text = path.read_bytes().decode("utf-8-sig", "replace").strip("\0 \r\n\t") if path.is_file() else ""
    if not path.is_file():
        fault = "is missing"
    elif not text:
        fault = "is empty"
    elif _FIRST_LINE.startswith(text) or (_FIRST_LINE in text and _LAST_LINE not in text):
        fault = f"is cut short before its last line, '{_LAST_LINE}'"
    else:
        return path
    raise InputError(f"{path}: {fault}, so the export is damaged. Copy the whole folder again.")
