"""One output file that is made of many parts, and can be continued after a stop."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from e2e.outputs.folder import file_digest
from e2e.outputs.journal import append_to_journal, read_journal
from lm.support.atomic import atomic_path
from lm.support.errors import InputError


class Part(NamedTuple):
    """A part's text, and the number of segments that it was selected from."""

    text: str
    segments: int


class JoinedFile:
    """Keeps the finished parts in a hidden journal beside the file, until the file is complete.

    A part is known by its `source`: a fingerprint of all that it was made from.
    """

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path = path
        self.journal = path.with_name(
            f".{path.name.encode(errors='replace')[:200].decode(errors='ignore')}.e2e-resume"
        )
        rows = read_journal(self.journal, {"source", "text", "segments"})
        self.parts = {row["source"]: Part(row["text"], row["segments"]) for row in rows}
        incomplete_versions = {row["digest"] for row in read_journal(self.journal, {"digest"})}
        if (
            incomplete_versions
            and path.is_file()
            and not overwrite
            and file_digest(path) not in incomplete_versions
        ):
            raise InputError(
                f"{path}: was edited since this command wrote a part of it. Name another file, or add "
                "--overwrite to replace it."
            )

    def add(self, source: str, part: Part) -> None:
        append_to_journal(self.journal, {"source": source, **part._asdict()})
        self.parts[source] = part

    def finish(self, sources: Iterable[str]) -> None:
        """Write the file from these parts. If some are missing, the journal stays for the next attempt."""
        wanted = [self.parts.get(source) for source in sources]
        if not any(wanted):
            return  # an earlier file stays as it is
        with atomic_path(self.path) as temporary:
            with temporary.open("wb") as file:
                file.writelines(part.text.encode() for part in wanted if part)
            if not all(wanted):
                append_to_journal(self.journal, {"digest": file_digest(temporary)})
        if all(wanted):
            self.journal.unlink(missing_ok=True)
