"""The JSGF lexer and parser, which turn one file into a syntax tree for each of its rules."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lm.support.errors import InputError
from lm.support.textfile import fallback_encoding, numbered_lines, open_bytes

MAX_CHARACTERS = 2_000_000  # in one file
MAX_NESTING = 100  # levels of brackets
_HEADER_BYTES = 200  # the start of a file that is searched for a declared encoding

_LEXEME = re.compile(
    r"""(?P<skip>\s+ | //[^\n]* | /\*.*?\*/)
      | (?P<weight>/[^/*\n]*/)
      | (?P<rule><[^<>\s]+>)
      | (?P<quoted>"(?:[^"\\\n]|\\.)*+")
      | (?P<tag>\{(?:[^}\\]|\\.)*+\})
      | (?P<sign>[;=|*+()\[\]])
      | (?P<word>[^\s;=|*+()\[\]<>{}"/]+)""",
    re.VERBOSE | re.DOTALL,
)
_UNMATCHED = {
    "/": "a comment or a weight is not closed. Put a token that holds / in quotes",
    "<": "a rule name is empty, holds a space, or lacks its >",
    '"': "a quoted token is not closed on its line",
    "{": "a tag is not closed",
}
_DECLARED_ENCODING = re.compile(rb"\s*#JSGF[ \t]+[\w.]+[ \t]+([\w-]+)", re.IGNORECASE)


@dataclass(frozen=True)
class Token:
    """A word or a quoted phrase to be spoken."""

    text: str


@dataclass(frozen=True)
class Reference:
    """A rule's name, and the line on which it is used."""

    name: str
    line: int


@dataclass(frozen=True)
class Chain:
    """A sequence of items that are spoken one after another."""

    items: tuple["Node", ...]


@dataclass(frozen=True)
class Choice:
    """Alternatives, each with its log-probability."""

    options: tuple[tuple["Node", float], ...]


@dataclass(frozen=True)
class Repeat:
    """An optional or repeated item: ``[item]`` is optional, ``item+`` loops, and ``item*`` is both."""

    item: "Node"
    optional: bool
    loops: bool


Node = Token | Reference | Chain | Choice | Repeat
SPECIAL_RULES: dict[str, Node] = {"NULL": Token(""), "VOID": Choice(())}


@dataclass(eq=False)
class GrammarFile:
    """One parsed JSGF file. `references` lists those of all its rules, even of rules that nothing uses."""

    path: Path
    name: str = ""
    imports: list[Reference] = field(default_factory=list)
    rules: dict[str, Node] = field(default_factory=dict)
    public: dict[str, Reference] = field(default_factory=dict)
    references: list[Reference] = field(default_factory=list)

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}:{line}: {cause}")


class _Lexeme(NamedTuple):
    kind: str
    text: str
    line: int


def parse(path: Path) -> GrammarFile:
    """Parse a JSGF file. Raises InputError with the line of a syntax error."""
    source = GrammarFile(path)
    _Parser(source, _lexemes(source, _read(path))).file()
    return source


def _read(path: Path) -> str:
    """Return the file's text. A code page in its header applies if the file is not Unicode."""
    with open_bytes(path) as file:
        declared = _DECLARED_ENCODING.match(file.read(_HEADER_BYTES))
    if declared and _is_code_page(encoding := declared[1].decode()):
        with fallback_encoding(encoding):
            return _bounded_text(path)
    return _bounded_text(path)


def _is_code_page(name: str) -> bool:
    """Whether `name` is a known encoding that extends ASCII and is not UTF-8."""
    try:
        return "#JSGF".encode(name) == b"#JSGF" and "é".encode(name, "replace") != "é".encode()
    except (LookupError, UnicodeError):
        return False


def _bounded_text(path: Path) -> str:
    lines = []
    size = 0
    for number, line in numbered_lines(path):
        size += len(line) + 1
        if size > MAX_CHARACTERS:
            raise InputError(f"{path}:{number}: a grammar may hold {MAX_CHARACTERS:,} characters. Use an LM.")
        lines.append(line)
    return "\n".join(lines)


def _lexemes(source: GrammarFile, text: str) -> Iterator[_Lexeme]:
    position = 0
    line = 1
    last_line = 1
    while position < len(text):
        match = _LEXEME.match(text, position)
        if not match:
            sign = text[position]
            raise source.error(line, _UNMATCHED.get(sign, f"{sign} closes nothing") + ".")
        if match.lastgroup != "skip":
            last_line = line
            yield _Lexeme(match[0] if match.lastgroup == "sign" else str(match.lastgroup), match[0], line)
        position = match.end()
        line = line + match[0].count("\n")
    yield _Lexeme("end", "the end of the file", last_line)


class _Parser:
    """A recursive-descent parser with one lexeme of look-ahead, for this syntax:

    file   = [#JSGF word+ ;] [grammar word ;] (import rule ; | [public] rule = choice ;)*
    choice = [weight] item+ (| [weight] item+)*
    item   = (word | quoted | rule | "(" choice ")" | "[" choice "]") ("*" | "+" | tag)*
    """

    def __init__(self, source: GrammarFile, lexemes: Iterator[_Lexeme]) -> None:
        self.source = source
        self.lexemes = lexemes
        self.ahead = next(lexemes)

    def take(self) -> _Lexeme:
        taken = self.ahead
        self.ahead = next(self.lexemes, self.ahead)
        return taken

    def keyword(self, word: str) -> bool:
        """Consume the next lexeme if it is the keyword `word`, and return whether it was."""
        return self.ahead.text.lower() == word and bool(self.take())

    def unexpected(self, wanted: str) -> InputError:
        hint = " Does the rule before lack its ;?" if self.ahead.kind == "=" else ""
        return self.source.error(self.ahead.line, f"expected {wanted}, found {self.ahead.text[:40]}.{hint}")

    def expect(self, kind: str, wanted: str) -> _Lexeme:
        if self.ahead.kind != kind:
            raise self.unexpected(wanted)
        return self.take()

    def reference(self, wanted: str) -> Reference:
        lexeme = self.expect("rule", wanted)
        return Reference(lexeme.text[1:-1], lexeme.line)

    def file(self) -> None:
        line = self.ahead.line
        if self.keyword("#jsgf"):
            while self.ahead.kind == "word" and self.ahead.line == line:
                self.take()
            self.expect(";", "; after the #JSGF header")
        if self.keyword("grammar"):
            self.source.name = self.expect("word", "the grammar's name").text
            self.expect(";", "; after the grammar's name")
        while self.ahead.kind != "end":
            if self.keyword("import"):
                self.source.imports.append(self.reference("<grammar.rule> or <grammar.*>"))
                self.expect(";", "; after the import")
            else:
                self.rule()

    def rule(self) -> None:
        public = self.keyword("public")
        head = self.reference("a JSGF rule such as `public <answer> = yes | no;`")
        if head.name in self.source.rules or head.name in SPECIAL_RULES:
            raise self.source.error(head.line, f"<{head.name}> is already defined. Rename this rule.")
        self.expect("=", f"= after <{head.name}>")
        self.source.rules[head.name] = self.choice(0)
        self.expect(";", f"; to end <{head.name}>")
        if public:
            self.source.public[head.name] = head

    def choice(self, depth: int) -> Node:
        line = self.ahead.line
        if depth > MAX_NESTING:
            raise self.source.error(line, f"brackets nest more than {MAX_NESTING} deep.")
        options = [(self.weight(), self.chain(depth))]
        while self.ahead.kind == "|":
            self.take()
            options.append((self.weight(), self.chain(depth)))
        weights = [weight for weight, _ in options if weight is not None] or [1.0] * len(options)
        if len(weights) < len(options):
            raise self.source.error(
                line, "only some alternatives have a weight. Give one to all, or to none."
            )
        total = sum(weights)
        if not 0 < total < math.inf:
            raise self.source.error(line, "the weights must add up to a finite number above zero.")
        if len(options) == 1:
            return options[0][1]
        weighted = zip(options, weights, strict=True)
        return Choice(tuple((node, math.log(w) - math.log(total)) for (_, node), w in weighted if w > 0))

    def weight(self) -> float | None:
        if self.ahead.kind != "weight":
            return None
        try:
            weight = float(self.ahead.text[1:-1].strip().rstrip("fFdD"))
        except ValueError:
            weight = math.nan
        if not weight >= 0:
            raise self.unexpected("a weight of zero or more, such as /2.5/")
        self.take()
        return weight

    def chain(self, depth: int) -> Node:
        items = [self.item(depth)]
        while self.ahead.kind in ("word", "quoted", "rule", "(", "["):
            items.append(self.item(depth))
        return items[0] if len(items) == 1 else Chain(tuple(items))

    def item(self, depth: int) -> Node:
        optional = self.ahead.kind == "["
        loops = False
        node = self.atom(depth)
        while self.ahead.kind in ("*", "+", "tag"):
            kind = self.take().kind
            optional = optional or kind == "*"
            loops = loops or kind != "tag"
        return Repeat(node, optional, loops) if optional or loops else node

    def atom(self, depth: int) -> Node:
        match self.ahead.kind:
            case "word":
                return Token(self.take().text)
            case "quoted":
                return Token(re.sub(r"\\(.)", r"\1", self.take().text[1:-1]))
            case "(" | "[":
                opening = self.take()
                node = self.choice(depth + 1)
                closing = ")" if opening.kind == "(" else "]"
                self.expect(closing, f"{closing} to close the {opening.kind} of line {opening.line}")
                return node
        reference = self.reference("a word, a <rule> or a bracket (<NULL> stands for nothing)")
        if reference.name in SPECIAL_RULES:
            return SPECIAL_RULES[reference.name]
        self.source.references.append(reference)
        return reference
