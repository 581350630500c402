"""Reading a study's YAML strictly, and checking the shapes of its values."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from specgrad.errors import InputError, check_choice
from specgrad.files.text import read_text

MAX_BYTES = 2**20
_MAX_VALUES = 100_000  # after aliases are expanded
_MAX_DEPTH = 20


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:  # PyYAML would keep the last one without a word
                    raise yaml.MarkedYAMLError(None, None, f"{key.value} twice", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Weigh each node with its aliases expanded, before anything expands them."""
        node: Any = super().compose_node(parent, index)
        if node.end_mark is None:
            raise yaml.MarkedYAMLError(None, None, "a value contains itself", node.start_mark)
        if not hasattr(node, "weight"):
            items = [] if isinstance(node, yaml.ScalarNode) else node.value
            children = [c for item in items for c in (item if isinstance(item, tuple) else [item])]
            node.weight = 1 + sum(child.weight for child in children)
            node.depth = 1 + max((child.depth for child in children), default=0)
            if node.weight > _MAX_VALUES or node.depth > _MAX_DEPTH:
                limit = f"more than {_MAX_VALUES:,} values or {_MAX_DEPTH} levels"
                raise yaml.MarkedYAMLError(None, None, limit, node.start_mark)
        return node


class _Whole(int):
    """A number that remembers how it was written, in case it is a name, such as 007."""

    text: str


class _Real(float):
    text: str


def _number(loader: _Loader, node: Any) -> _Whole | _Real:
    text = loader.construct_scalar(node)
    digits = str(text).replace("_", "").lower()
    number: _Whole | _Real
    if node.tag == _INT:
        number = _Whole(
            int(digits, 0 if digits.lstrip("+-").startswith(("0x", "0b", "0o")) else 10)
        )
    else:
        number = _Real(digits.replace(".inf", "inf").replace(".nan", "nan"))
    number.text = str(text)
    return number


# Numbers are YAML 1.2's, with underscores. To 1.1, 010 is 8, 1:30 is 90, and 08 and 1e-6 are text.
_INT, _FLOAT = "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"
_Loader.yaml_implicit_resolvers = {
    first: [entry for entry in resolvers if entry[0] not in (_INT, _FLOAT)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in {
    _INT: r"[0-9][0-9_]*|0x[0-9a-fA-F_]+|0o[0-7_]+|0b[01_]+",
    _FLOAT: r"([0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)([eE][-+]?[0-9]+)?|\.(?i:inf|nan)",
}.items():
    _Loader.add_implicit_resolver(_tag, re.compile(f"[-+]?({_pattern})$"), list("-+0123456789."))
# Only values that JSON can store are made. 2024-01-01 is text.
_CONSTRUCTORS = _Loader.yaml_constructors = dict(yaml.SafeLoader.yaml_constructors)
_CONSTRUCTORS[_INT] = _CONSTRUCTORS[_FLOAT] = _number
_CONSTRUCTORS["tag:yaml.org,2002:timestamp"] = _CONSTRUCTORS["tag:yaml.org,2002:str"]
del _CONSTRUCTORS["tag:yaml.org,2002:binary"], _CONSTRUCTORS["tag:yaml.org,2002:set"]


def read_yaml(path: Path) -> Any:
    """The file's content, in JSON's types only."""
    try:
        return yaml.load(re.sub(r"(?m)[ \t]+$", "", read_text(path, MAX_BYTES)), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: {error.problem}.") from None
    except RecursionError:
        raise InputError(f"{path} nests more than {_MAX_DEPTH} levels.") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not YAML: {str(error).splitlines()[0]}.") from None


def as_mapping(what: str, value: Any, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """``value``, which may have only ``keys`` if those are given. ``what`` is for the message."""
    value = {} if value is None else value
    if not isinstance(value, dict) or not all(isinstance(key, str) for key in value):
        raise InputError(f"{what} must be a mapping of names to values, not {value!r:.60}.")
    for key in value if keys is not None else ():
        check_choice(f"key in {what}", key, keys or ())
    return value


def as_values(what: str, value: Any) -> dict[str, Any]:
    """A mapping that is handed on to other code, in Python's own types."""
    return json.loads(json.dumps(as_mapping(what, value)))


def as_list(what: str, value: Any) -> list[Any]:
    """One item may stand without brackets."""
    if value is None or value == []:
        raise InputError(f"{what} is missing or empty.")
    return value if isinstance(value, list) else [value]


def as_text(what: str, value: Any) -> str:
    """YAML reads a name such as 10 as a number."""
    if not isinstance(value, str | int | float) or isinstance(value, bool) or value == "":
        raise InputError(f"{what} must be text, not {value!r:.60}.")
    return getattr(value, "text", str(value))
