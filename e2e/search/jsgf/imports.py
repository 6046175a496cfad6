"""Resolves rule names across the files that a JSGF grammar imports."""

import re
from pathlib import Path

from e2e.search.jsgf.syntax import GrammarFile, Reference, parse
from lm.support.errors import did_you_mean

_SUFFIXES = (".gram", ".jsgf")
_MAX_FILE_NAME_BYTES = 255
_GRAMMAR_NAME = re.compile(r"[\w$-]{1,100}(\.[\w$-]{1,100}){0,20}")


class RuleResolver:
    """Finds rules in the main grammar, `root`, and in the grammars that it imports from its folder."""

    def __init__(self, path: Path) -> None:
        self.root = parse(path)
        self._sources = {self.root.name: self.root}
        for reference in self.root.references:
            self.find(self.root, reference)

    def find(self, source: GrammarFile, reference: Reference) -> tuple[GrammarFile, str]:
        """Return the file that defines the referenced rule, and the rule's name in that file."""
        if reference.name in source.rules:
            return source, reference.name
        grammar, _, name = reference.name.rpartition(".")
        if grammar and _refers_to(grammar, source.name) and name in source.rules:
            return source, name
        candidates = set()
        for statement in source.imports:
            imported, _, rule = statement.name.rpartition(".")
            if _refers_to(grammar, imported) if grammar else rule in (name, "*"):
                candidates.add(self._open(source, imported, statement.line))
        if grammar and not candidates:
            candidates.add(self._open(source, grammar, reference.line))
        found = [candidate for candidate in candidates if name in candidate.public]
        if len(found) == 1:
            return found[0], name
        if found:
            cause = "is in several imported grammars. Write it as <grammar.rule>."
        elif any(name in candidate.rules for candidate in candidates):
            cause = "is private to its grammar. Make it public."
        else:
            cause = "is not defined." + did_you_mean(f"<{name}>", (f"<{rule}>" for rule in source.rules))
        raise source.error(reference.line, f"<{reference.name}> {cause}")

    def _open(self, importer: GrammarFile, grammar: str, line: int) -> GrammarFile:
        """Return the parsed file of an imported grammar, which is looked for beside the main file."""
        if not _GRAMMAR_NAME.fullmatch(grammar):
            raise importer.error(line, "expected <grammar.rule> or <grammar.*>, with a plain grammar name.")
        if grammar not in self._sources:
            parts = grammar.split(".")
            folder = self.root.path.parent
            stems = ("/".join(parts), grammar, parts[-1])
            paths = (folder / (stem + suffix) for stem in stems for suffix in _SUFFIXES)
            legal_paths = (path for path in paths if len(path.name.encode()) <= _MAX_FILE_NAME_BYTES)
            path = next((path for path in legal_paths if path.is_file()), None)
            if path is None:
                raise importer.error(line, f"no grammar {grammar}. Put {parts[-1]}.gram in {folder}.")
            self._sources[grammar] = parse(path)
        return self._sources[grammar]


def _refers_to(qualifier: str, grammar: str) -> bool:
    """Whether `qualifier` is the grammar's full name, or that name without its package."""
    return qualifier in (grammar, grammar.rpartition(".")[2])
