"""The pieces of HTML that a notebook shows. All text is escaped here."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Any

_LEAST_SIDE = 128  # pixels on the screen; a smaller picture is enlarged by a whole factor
# These keep MathJax from reading the text between two dollar signs as a formula.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def escaped(text: Any) -> str:
    return html.escape(str(text).encode(errors="backslashreplace").decode())


def block(title: str, *parts: str) -> str:
    """A line of text above pieces of HTML."""
    heading = f"<div><code>{escaped(title)}</code></div>"
    return f'<div class="{_NO_MATHS}">{heading}{"".join(parts)}</div>'


def note(text: str) -> str:
    return f'<div style="font-size:90%;opacity:.75">{escaped(text)}</div>' if text else ""


def beside(parts: Iterable[str]) -> str:
    style = "display:flex;flex-wrap:wrap;gap:8px 16px;margin:4px 0"
    return f'<div style="{style}">{"".join(parts)}</div>'


def data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def figure(png: bytes, caption: str) -> str:
    width, height = (int.from_bytes(png[at : at + 4]) for at in (16, 20))  # in the IHDR chunk
    zoom = -(-_LEAST_SIDE // max(width, height))
    style = "max-width:100%" + ";image-rendering:pixelated" * (zoom > 1)
    return (
        f'<div><img alt="{escaped(caption)}" width="{width * zoom}" style="{style}" '
        f'src="{data_url(png, "png")}">{note(caption)}</div>'
    )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Floats get four digits and stand to the right."""

    def cell(item: Any, tag: str = "td") -> str:
        text, side = (f"{item:.4g}", "right") if isinstance(item, float) else (item, "left")
        return f'<{tag} style="text-align:{side}">{escaped(text)}</{tag}>'

    head = "".join(cell(name, "th") for name in header)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def shortened(text: str, length: int = 200) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
