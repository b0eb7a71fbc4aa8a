"""From a config's bytes to its settings and their lines, refusing what YAML would silently misread."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from nodeflow.text_encoding import decode

_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs", "prior_init_args")
_MERGE = "tag:yaml.org,2002:merge"
_ADVICE = {
    r"found character '\\t'": "Indent with spaces, not with tabs.",
    "found character '`'": "Remove the backticks that were copied along.",
    "escape": "Put a Windows path in single quotes, or write it with forward slashes.",
    "mapping values are not allowed|expected <block end>|could not find expected ':'": (
        "Check the indentation here and above, and that each key ends in a colon and a space."
    ),
}


@dataclass(frozen=True)
class Entry:
    """A key in a config."""

    place: str  # the file and line
    keys: tuple[str, ...]  # as in a flag: from the top, without init_args
    text: str | None  # the value as written, unless that is a list or a mapping
    beside_class_path: bool  # the key is a sibling of class_path, but belongs under init_args


def read_settings(source: str | bytes, name: str) -> tuple[dict[str, Any], list[Entry]]:
    """The settings of the config called `name`, and where each is written."""
    data = source.encode(errors="surrogateescape") if isinstance(source, str) else source
    try:
        text, guessed = decode(data)
    except UnicodeDecodeError as error:
        raise ValueError(f"{name} is not valid {error.encoding}. Save it as UTF-8.") from error
    text = re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\0\x1a")
    try:
        text, root = _compose(text)
        settings = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:  # the latter for a date that does not exist
        raise ValueError(_explain(error, text, name)) from error
    if not isinstance(settings, dict) or root is None:
        raise ValueError(f"{name} must hold settings under keys such as model:, data: and trainer:.")
    entries = list(_entries(root, name, (), {}, ()))
    if guessed and (accented := [entry for entry in entries if _is_guess(entry.text or "", data)]):
        warnings.warn(
            f"{accented[0].place}: the file is not UTF-8 and is read as cp1252, which gives "
            f"{accented[0].text!r}. If that is wrong, save it as UTF-8.",
            stacklevel=1,
        )
    return settings, entries


def decimal_comma_advice(text: str) -> str:
    """A sentence to append to an error about the value `text`, or nothing."""
    if not re.fullmatch(r"[-+]?\d+(,\d+)+([eE][-+]?\d+)?", text):
        return ""
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text) or text.count(",") > 1:
        return " A number has no commas, and a list goes in brackets."
    return f" Write {text.replace(',', '.')}, with a decimal point."


def _is_guess(text: str, data: bytes) -> bool:
    return not text.isascii() and text.encode() not in data


def _compose(text: str) -> tuple[str, yaml.Node | None]:
    """Parse `text` into nodes, after replacing the tabs that YAML allows but PyYAML rejects."""
    while True:
        try:
            return text, yaml.compose(text, yaml.SafeLoader)
        except yaml.scanner.ScannerError as error:
            at = error.problem_mark.index if error.problem_mark else len(text)
            before, after = text[:at].rpartition("\n")[2], text[at:].partition("\n")[0]
            indents = not before.strip() and after.partition("#")[0].strip()
            if not after.startswith("\t") or indents:
                raise
            text = f"{text[:at]} {text[at + 1 :]}"


def _explain(error: Exception, text: str, name: str) -> str:
    if isinstance(error, yaml.reader.ReaderError):
        line = text.count("\n", 0, error.position) + 1
        return f"{name}, line {line}: not valid YAML: remove the invisible character {error.character:#04x}."
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{name} is not valid YAML: {error}."
    problem, mark, start = str(error.problem), error.problem_mark, error.context_mark
    context = f", {error.context} from line {start.line + 1}" if start and start.line != mark.line else ""
    advice = "".join(f" {words}" for pattern, words in _ADVICE.items() if re.search(pattern, problem))
    if "\xa0" in text:
        line = text.count("\n", 0, text.index("\xa0")) + 1
        advice += f" Line {line} has a no-break space, which is no space to YAML."
    return f"{name}, line {mark.line + 1}: not valid YAML: {problem}{context}.{advice}\n{mark.get_snippet()}"


def _entries(
    node: yaml.Node,
    name: str,
    above: tuple[str, ...],
    dotted: dict[tuple[str, ...], tuple[yaml.Node, yaml.Node]],
    owners: tuple[yaml.Node, ...],
) -> Iterator[Entry]:
    """The keys under `node`. `dotted` records those seen, to detect that `a.b` repeats `a: {b: 1}`."""
    if node in owners:
        raise ValueError(f"{_place(name, node)}: this value holds an alias of itself.")
    owners = (*owners, node)
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _entries(item, name, above, {}, owners)
    if not isinstance(node, yaml.MappingNode):
        return
    _check_commas(node, name)
    written: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    names_class = any(key.value == "class_path" for key, _ in node.value)
    for key, value in node.value:
        if key.tag == _MERGE:  # merged keys may be overridden, so they are not repeats
            yield from _entries(value, name, above, {}, owners)
            continue
        if key.value.startswith(("\xa0", "\u3000")):
            raise ValueError(
                f"{_place(name, key)}: this line is indented with special spaces. Type them anew."
            )
        parts = key.value.split(".")
        keys = (*above, *(part for part in parts if part != "init_args"))
        text = value.value if isinstance(value, yaml.ScalarNode) else None
        first = written.setdefault(key.value, (key, value))
        if first[0] is key and text is not None and keys != above:
            first = dotted.setdefault(keys, first)
        if first[0] is not key:
            _report_repeat(name, first, key, value)
            continue
        if value.tag.endswith(":int") and re.fullmatch(r"0\d+", text or "") and int(text or 0) > 7:
            warnings.warn(
                f"{_place(name, key)}: YAML reads {text} as octal. Drop the leading zero.", stacklevel=1
            )
        yield Entry(_place(name, key), keys, text, names_class and parts[0] not in _CLASS_KEYS)
        yield from _entries(value, name, keys, dotted, owners)


def _report_repeat(name: str, first: tuple[yaml.Node, yaml.Node], key: yaml.Node, value: yaml.Node) -> None:
    """YAML keeps only the last of two equal keys. Raise if their values differ, and otherwise warn."""
    message = f"{_place(name, key)}: {key.value} is already set in line {first[0].start_mark.line + 1}."
    old, new = (yaml.SafeLoader("").construct_document(node) for node in (first[1], value))
    if old != new:
        remedy = "Merge the two" if isinstance(old, dict) else "Remove one"
        raise ValueError(f"{message} {remedy}, since only the last would count.")
    warnings.warn(message, stacklevel=1)


def _check_commas(mapping: yaml.MappingNode, name: str) -> None:
    """Refuse a decimal comma within braces, where YAML reads `lr: 0,003` as lr 0 and a key 003."""
    for (_, before), (key, value) in zip(mapping.value, mapping.value[1:], strict=False):
        adjacent = mapping.flow_style and key.start_mark.index == before.end_mark.index + 1
        if adjacent and value.value == "" and (advice := decimal_comma_advice(f"{before.value},{key.value}")):
            raise ValueError(f"{_place(name, key)}: {before.value},{key.value} is not a number.{advice}")


def _place(name: str, node: yaml.Node) -> str:
    return f"{name}, line {node.start_mark.line + 1}"
