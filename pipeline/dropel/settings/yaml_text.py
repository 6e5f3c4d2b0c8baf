"""Reads YAML as text: no value is retyped, so `007` and `no` keep their spelling."""

import codecs
import re
from typing import Any

import yaml

from dropel_tasks.errors import InputError

MAX_BYTES = 1_000_000
MAX_DEPTH = 16
MAX_VALUES = 20_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_START = re.compile(r"^[ \xa0]*(?:-|[\w-]+:)?[ \xa0]*", re.MULTILINE)
_YAML_TAG = "tag:yaml.org,2002:"


def parse_yaml(data: bytes) -> Any:
    """Nested dicts and lists of strings and None. Errors begin with the line, where it is known."""
    if len(data) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES:,} bytes. Is this a log, not a config?")
    text = _decode(data)
    try:
        loader = _BoundedLoader(text)
        root = loader.get_single_node()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"line {line} holds a control character. Is this a text file?") from None
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise _refuse(loader.get_mark(), "has an escape that is no character.") from None
    return None if root is None else _Builder().build(root, depth=0)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # A legacy code page is harmless in a comment, so it is refused only where a value has it.
    text = data.decode(encoding, errors="replace").rstrip("\x1a")
    # Text pasted from a web page has no-break spaces where YAML needs plain ones.
    return _LINE_START.sub(lambda start: start[0].replace("\xa0", " "), text)


def _syntax_message(error: yaml.MarkedYAMLError, text: str) -> str:
    mark = error.problem_mark or error.context_mark
    number = mark.line + 1 if mark else 1
    line = "".join(text.splitlines()[number - 1 : number])
    problem = " ".join(part for part in (error.context, error.problem) if part)
    if "\t" in line:
        advice = "YAML takes spaces, not tabs."
    elif "\\" in line:
        advice = "Put a path with backslashes in single quotes."
    else:
        advice = "Check the indentation, and quote text that holds ': ' or starts with a symbol."
    return f"line {number} is not valid YAML ({problem}): {line.strip()[:80]!r}. {advice}"


def _refuse(mark: Any, problem: str) -> InputError:
    return InputError(f"line {mark.line + 1} {problem}")


def _check_limits(mark: Any, depth: int, values: int) -> None:
    if depth > MAX_DEPTH:
        raise _refuse(mark, f"is nested more than {MAX_DEPTH} deep. No setting needs that.")
    if values > MAX_VALUES:
        raise _refuse(mark, f"takes the file past {MAX_VALUES:,} values, counting every alias.")


class _BoundedLoader(yaml.SafeLoader):
    depth = 0
    values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        self.values += 1
        _check_limits(self.peek_event().start_mark, self.depth, self.values)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Builder:
    """Expands aliases under the same limits, which is where a small file can become a huge one."""

    values = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.values += 1
        _check_limits(node.start_mark, depth, self.values)
        if not node.tag.startswith(_YAML_TAG) or "/" in node.tag:
            raise _refuse(node.start_mark, f"has the tag {node.tag!r}. Tags are not read.")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1)
        return None if node.tag == _YAML_TAG + "null" else self._text(node)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refuse(key.start_mark, "has a list or a mapping where a key belongs.")
            value = self.build(item, depth)
            if key.tag == _YAML_TAG + "merge":
                for source in value if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise _refuse(key.start_mark, "merges something that is not a mapping.")
                    merged = source | merged
            elif key.value in own:
                raise _refuse(key.start_mark, f"repeats the key {key.value!r}. Keep one of them.")
            else:
                own[self._text(key)] = value
        return merged | own

    def _text(self, node: yaml.Node) -> str:
        if "\ufffd" in node.value:
            raise _refuse(node.start_mark, f"is not UTF-8: {node.value[:80]!r}. Save it as UTF-8.")
        return node.value
