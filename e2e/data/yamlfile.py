"""Safe reading of users' YAML files: plain data only, within size limits, with errors that name the line."""

import re
from pathlib import Path
from typing import Any

import yaml

from lm.support.errors import InputError
from lm.support.textfile import read_text

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 50
MAX_VALUES = 100_000
"""The limit on the number of values, counted with every alias expanded."""


class _LimitedLoader(yaml.SafeLoader):
    """A loader that limits depth and size before aliases are expanded, and refuses duplicate keys."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._values = 0
        self._deepest = 0
        # For each finished node, its number of values and its height, which an alias to it adds again.
        self._extents: dict[yaml.Node, tuple[int, int]] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        mark = self.peek_event().start_mark
        is_alias = self.check_event(yaml.AliasEvent)
        values_before = self._values
        deepest_before = self._deepest
        self._depth = self._deepest = self._depth + 1
        self._check_limits(mark)
        node = super().compose_node(parent, index)
        assert node is not None
        if not is_alias:
            self._values += 1
            self._extents[node] = (self._values - values_before, self._deepest - self._depth)
        elif node in self._extents:
            self._values += self._extents[node][0]
            self._deepest += self._extents[node][1]
        else:
            raise yaml.MarkedYAMLError(problem="an alias refers to a value that holds it", problem_mark=mark)
        self._check_limits(mark)
        self._depth -= 1
        self._deepest = max(deepest_before, self._deepest)
        return node

    def _check_limits(self, mark: Any) -> None:
        if self._deepest > MAX_NESTING:
            raise yaml.MarkedYAMLError(problem=f"nested more than {MAX_NESTING} deep", problem_mark=mark)
        if self._values > MAX_VALUES:
            problem = f"more than {MAX_VALUES:,} values, with the aliases written out"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in lines:
                    problem = f"the key {key.value} is already set on line {lines[key.value]}"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return node


# As in YAML 1.2: 1e-3 is a number, and no, on, 12:30 and 2024-01-02 are text. So is 007.
_SCALAR_PATTERNS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?((0|[1-9][0-9_]*)(\.[0-9_]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.inf|\.nan",
    "merge": r"<<",
}
_LimitedLoader.yaml_implicit_resolvers = {
    None: [
        (f"tag:yaml.org,2002:{kind}", re.compile(f"(?:{form})\\Z")) for kind, form in _SCALAR_PATTERNS.items()
    ]
}


def read_yaml(path: str | Path) -> dict[str, Any]:
    """Return the mapping in a YAML file. A file with only comments gives an empty one."""
    text = read_text(path, MAX_CHARACTERS).replace("\xa0", " ")  # as pasted from a web page
    try:
        content = yaml.load(text, _LimitedLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_error_message(error, path)) from error
    except (
        yaml.YAMLError,
        ValueError,
        LookupError,
        AttributeError,
    ) as error:  # a bad !!tag raises the last 3
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}.") from error
    if not isinstance(content, dict | None):
        raise InputError(f"{path}: expected lines of the form `key: value`, with a space after the colon.")
    if non_strings := [key for key in content or () if not isinstance(key, str)]:
        raise InputError(f"{path}: the key {non_strings[0]} is not a name.")
    return content or {}


def _error_message(error: yaml.MarkedYAMLError, path: str | Path) -> str:
    """Return the message for a YAML error, with its file and line."""
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    context = f" ({error.context} on line {error.context_mark.line + 1})" if error.context_mark else ""
    hint = " Use spaces, not tabs." if "'\\t'" in (error.problem or "") else ""
    return f"{path}:{line}: not valid YAML: {error.problem}{context}.{hint}"
