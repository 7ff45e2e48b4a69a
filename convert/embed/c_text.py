"""Numbers, strings and tables as C source."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

_WIDTH = 116


class Name(str):
    """An identifier, which is written without quotes."""


def literal(value: Any) -> str:
    """A float becomes a `float` literal, a sequence an initializer, and a mapping a designated one."""
    match value:
        case Name():
            return value
        case str():
            # Octal escapes for all else, so that no name can end the string, or make a trigraph or a comment.
            plain = b"-_.,+() "
            parts = (chr(b) if bytes([b]).isalnum() or b in plain else f"\\{b:03o}" for b in value.encode())
            return f'"{"".join(parts)}"'
        case float() | np.floating():
            single = np.float32(value)
            return f"{single!s}f" if abs(single) >= np.finfo(np.float32).tiny else "0.0f"
        case int() | np.integer():
            return str(int(value))
        case Mapping():
            return "{" + ", ".join(f".{key}={literal(each)}" for key, each in value.items()) + "}"
    return "{" + ", ".join(map(literal, value)) + "}"


def defines(heading: str, values: Mapping[str, Any]) -> str:
    """A macro `EEG_NAME` for each value, under a comment."""
    texts = {name.upper(): literal(value) for name, value in values.items()}
    lines = (
        f"#define EEG_{name} {f'({text})' if text[0] == '-' else text}\n" for name, text in texts.items()
    )
    return f"/* {heading} */\n{''.join(lines)}"


def table(declaration: str, values: Any) -> str:
    """The definition of an array. Each row of a nested one begins a line."""
    items = [f"{literal(value)}," for value in values]
    rows = items if items[0].startswith("{") else [" ".join(items)]
    wrapper = textwrap.TextWrapper(_WIDTH, "    ", "    ", break_long_words=False, break_on_hyphens=False)
    body = "\n".join(f"    {row}" if '"' in row else wrapper.fill(row) for row in rows)
    return f"{declaration} = {{\n{body}\n}};\n"
