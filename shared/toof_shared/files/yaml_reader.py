"""YAML for scenarios: bounded in size, with no silent surprises."""

import re
from pathlib import Path
from typing import Any

import yaml

from toof_shared.errors import InputError
from toof_shared.files.text import decode, read_bytes
from toof_shared.limits import MAX_SCENARIO_BYTES, MAX_SCENARIO_DEPTH, MAX_SCENARIO_VALUES

# No-break spaces come with text copied from a page. They are taken as spaces where YAML's syntax wants one.
_ODD = "[ \u00a0\u2007\u2009\u202f\u3000]"
_ODD_SPACES = re.compile(rf"(?:^|(?<=[-:,\[{{])){_ODD}+|(?<!{_ODD}){_ODD}+(?=$|[#\]}}])", re.MULTILINE)


class _Loader(yaml.SafeLoader):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._values = 0
        self._sizes: dict[int, tuple[int, int]] = {}  # Values and height of each finished node.

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark  # type: ignore[no-untyped-call]
        alias = self.check_event(yaml.AliasEvent)
        self._depth += 1
        self._check(self._depth, mark)
        before = self._values
        node: Any = super().compose_node(parent, index)
        if not alias:
            self._values += 1
            self._sizes[id(node)] = self._values - before, 1 + max(map(self._height, _children(node)), default=0)
            _refuse_repeated_keys(node)
            _keep_spelling_in_where(node)
        elif id(node) in self._sizes:
            self._values += self._sizes[id(node)][0]
        else:
            raise _error("an alias that contains itself", mark)
        self._depth -= 1
        self._check(self._depth + self._height(node), mark)
        return node

    def _height(self, node: Any) -> int:
        return self._sizes[id(node)][1]

    def _check(self, depth: int, mark: Any) -> None:
        if depth > MAX_SCENARIO_DEPTH:
            raise _error(f"nested deeper than the limit of {MAX_SCENARIO_DEPTH}", mark)
        if self._values > MAX_SCENARIO_VALUES:
            raise _error(f"more than the limit of {MAX_SCENARIO_VALUES} values, counting aliases", mark)


def _error(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _children(node: Any) -> list[Any]:
    if isinstance(node, yaml.MappingNode):
        return [child for pair in node.value for child in pair]
    return list(node.value) if isinstance(node, yaml.SequenceNode) else []


def _refuse_repeated_keys(node: Any) -> None:
    if not isinstance(node, yaml.MappingNode):
        return
    seen = set()
    for key, _ in node.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise _error(f"the key {key.value!r} is given twice", key.start_mark)
            seen.add(key.value)


def _keep_spelling_in_where(node: Any) -> None:
    """The values that choose a trace's rows stay text: as ids, 1.10 is not 1.1, nor 007 7."""
    pairs = node.value if isinstance(node, yaml.MappingNode) else ()
    keys = {key.value: value for key, value in pairs if isinstance(key, yaml.ScalarNode)}
    where = keys.get("where")
    if "trace" in keys and isinstance(where, yaml.MappingNode):
        where.value = [(column, _as_spelled(values)) for column, values in where.value]


def _as_spelled(node: Any) -> Any:
    """A new node, as an alias may use the old one as a number elsewhere."""
    if isinstance(node, yaml.SequenceNode):
        return yaml.SequenceNode(node.tag, [*map(_as_spelled, node.value)], node.start_mark)
    if isinstance(node, yaml.ScalarNode) and node.tag.endswith((":int", ":float")):
        return yaml.ScalarNode("tag:yaml.org,2002:str", node.value, node.start_mark)
    return node


# YAML 1.1 reads 010 as 8, 1:30 as 90, and 1e3 as text. Numbers here are the decimal ones that people mean.
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in rules if not tag.endswith((":int", ":float", ":timestamp", ":value"))]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in (("int", r"[-+]?\d[\d_]{0,30}$"), ("float", r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(_pattern), "-+.0123456789")
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))


class _SpellingLoader(_Loader):
    def construct_document(self, node: Any) -> Any:
        return super().construct_document(_as_spelled(node))


def parse_yaml(text: str, source: object, *, as_spelled: bool = False) -> Any:
    """With `as_spelled`, a number or a list of them stays text."""
    try:
        plain = _ODD_SPACES.sub(lambda found: " " * len(found[0]), text)
        return yaml.load(plain, _SpellingLoader if as_spelled else _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = " (indent with spaces, not tabs)" if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{source}: {line}{error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError, AttributeError, LookupError, TypeError) as error:  # From explicit !!tags.
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_yaml(path: Path) -> Any:
    return parse_yaml(decode(read_bytes(path, MAX_SCENARIO_BYTES), path)[0], path)
