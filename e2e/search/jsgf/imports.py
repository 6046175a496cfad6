"""Finding the rule that a name means, across the files that a grammar imports."""

import re
from pathlib import Path

from e2e.search.jsgf.syntax import Reference, Source, parse
from lm.support.errors import nearest

_SUFFIXES = (".gram", ".jsgf")
_GRAMMAR_NAME = re.compile(r"[\w$-]{1,100}(\.[\w$-]{1,100}){0,20}")


class Library:
    """The grammar `root`, and those that it needs from its folder."""

    def __init__(self, path: Path) -> None:
        self.root = parse(path)
        self._sources = {self.root.name: self.root}
        for reference in self.root.references:
            self.find(self.root, reference)

    def find(self, source: Source, reference: Reference) -> tuple[Source, str]:
        """The file that defines the rule, and the rule's name there."""
        if reference.name in source.rules:
            return source, reference.name
        grammar, _, name = reference.name.rpartition(".")
        if grammar and _names(grammar, source.name) and name in source.rules:
            return source, name
        homes = set()
        for statement in source.imports:
            imported, _, rule = statement.name.rpartition(".")
            if _names(grammar, imported) if grammar else rule in (name, "*"):
                homes.add(self._open(source, imported, statement.line))
        if grammar and not homes:
            homes.add(self._open(source, grammar, reference.line))
        found = [home for home in homes if name in home.public]
        if len(found) == 1:
            return found[0], name
        if found:
            cause = "is in several imported grammars. Write it as <grammar.rule>."
        elif any(name in home.rules for home in homes):
            cause = "is private to its grammar. Make it public."
        else:
            cause = "is not defined." + nearest(f"<{name}>", (f"<{rule}>" for rule in source.rules))
        raise source.error(reference.line, f"<{reference.name}> {cause}")

    def _open(self, importer: Source, grammar: str, line: int) -> Source:
        if not _GRAMMAR_NAME.fullmatch(grammar):
            raise importer.error(line, "expected <grammar.rule> or <grammar.*>, with a plain grammar name.")
        if grammar not in self._sources:
            parts, folder = grammar.split("."), self.root.path.parent
            stems = ("/".join(parts), grammar, parts[-1])
            paths = (folder / (stem + suffix) for stem in stems for suffix in _SUFFIXES)
            path = next((path for path in paths if len(path.name.encode()) < 256 and path.is_file()), None)
            if path is None:
                raise importer.error(line, f"no grammar {grammar}. Put {parts[-1]}.gram in {folder}.")
            self._sources[grammar] = parse(path)
        return self._sources[grammar]


def _names(qualifier: str, grammar: str) -> bool:
    """A grammar goes by its full name, or by the part after its package."""
    return qualifier in (grammar, grammar.rpartition(".")[2])
