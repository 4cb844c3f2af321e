"""Tell a headerless dump's layout from its bytes: the right one gives a smooth picture."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from isp import IspError
from isp.files.headerless import read_headerless
from isp.files.text import file_size
from isp.model.sensor import RawLayout
from isp.support import limits

_WORDS, _FORMS = ("<u2", ">u2"), ("8", "10", "12", "14")  # the last three are MIPI packings
# Rows in each band that is scored. More is steadier and slower, and rules out frames with fewer.
_ROWS = 24
_LEAST_STRIDE, _MOST_STRIDE = 64, 2**16  # bytes
# A stride gives way to a divisor that scores this share of it. Lower prefers half rows by chance;
# higher leaves two rows side by side.
_DIVISOR_SHARE = 0.55


@dataclass(frozen=True)
class LayoutGuess:
    """`score` nears 1 when rows continue each other and neighbours agree, and 0 for noise."""

    layout: RawLayout
    score: float


def guess_layouts(path: Path) -> list[LayoutGuess]:
    """The three likeliest layouts, best first. The file must be whole rows, with no header."""
    size = file_size(path)
    limits.check_pixels(size // 2, path)
    data, scored = np.memmap(path, np.uint8, "r"), {}
    for stride in range(_LEAST_STRIDE, min(size // _ROWS, _MOST_STRIDE) + 1):
        if size % stride == 0:
            rows = data.reshape(-1, stride)
            bands = [
                rows[top : top + _ROWS] for top in np.linspace(0, len(rows) - _ROWS, 5, dtype=int)
            ]
            order = min(_WORDS, key=lambda form: _roughness(_decoded(np.vstack(bands), form)))
            for form in (order, *_FORMS):
                scored[stride, form] = float(np.mean([_score(band, form) for band in bands]))
    if not scored:
        raise IspError(f"{path}: {size} bytes make no whole rows. Check that the file is whole.")

    def ranking(stride: int, form: str) -> float:
        """Several rows read as one are smooth too: they give the picture side by side."""
        own = scored[stride, form]
        parts = (s for (n, f), s in scored.items() if f == form and n < stride and stride % n == 0)
        return own / 2 if max(parts, default=0) > _DIVISOR_SHARE * own else own

    best = sorted(scored, key=lambda key: -ranking(*key))[:3]
    return [LayoutGuess(_layout(path, data, *key), ranking(*key)) for key in best]


def _roughness(values: np.ndarray) -> float:
    """Pixels four or six apart are under the same filter in every common tile."""
    values = values.astype(np.float32)
    return min(float(np.abs(values[:, lag:] - values[:, :-lag]).mean()) for lag in (4, 6))


def _decoded(rows: np.ndarray, form: str) -> np.ndarray:
    if form == "8":
        return rows
    group = {"10": 5, "12": 3, "14": 7}.get(form, 2)
    rows = np.ascontiguousarray(rows[:, : rows.shape[1] // group * group])
    return rows.view(form) if group == 2 else unpack_mipi(rows, int(form))


def _score(rows: np.ndarray, form: str) -> float:
    """The correlation of adjacent rows' slopes, divided by 1 + their relative roughness."""
    values = _decoded(rows, form).astype(np.float32)
    if form == "8" and np.ptp(np.log([values[:, n::2].mean() + 1 for n in (0, 1)])) > np.log(8):
        return 0.0  # these are the two halves of words
    cells = values[:, : values.shape[1] // 12 * 12].reshape(len(values), -1, 12)
    spread = np.abs(cells - cells.mean(1, keepdims=True)).mean() + 1e-9
    slopes = np.diff(ndimage.uniform_filter1d(values, 12)[:, 6:-6:4])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-9
    return max(0.0, float((slopes[1:] * slopes[:-1]).sum(1).mean())) / (
        1 + _roughness(values) / spread
    )


def _layout(path: Path, data: np.ndarray, stride: int, form: str) -> RawLayout:
    """The rest of the layout for a stride and a form: width, bits, justification, black level."""
    rows = data.reshape(-1, stride)
    sample = rows[:: max(1, len(rows) // 200) | 1]
    varying = np.flatnonzero(np.ptp(sample, axis=0))
    used = int(varying[-1]) + 1 if len(varying) else stride
    # Padding is constant, but so may be the last pixels' high bytes.
    values = _decoded(sample[:, : min(stride, used + (form in _WORDS) * (used % 2))], form)
    keys: dict = {"width": max(1, values.shape[1]), "height": len(rows)}
    if form.isdigit():
        keys |= {"bits": int(form)} | ({"packing": "mipi"} if form != "8" else {})
        row_bytes = values.shape[1] * int(form) // 8
    else:
        words = _decoded(rows, form)[:, : keys["width"]]
        present, row_bytes = int(np.bitwise_or.reduce(words, axis=None)), 2 * values.shape[1]
        empty = (present & -present).bit_length() - 1
        if empty >= 2 and present.bit_length() > 12:
            keys |= {"bits": max(10, 16 - empty // 2 * 2), "justify": "left"}
        else:
            keys["bits"] = max(10, (present.bit_length() + 1) // 2 * 2)
        keys |= {"byte_order": "big"} if form[0] == ">" else {}
    layout = RawLayout(**keys, stride=stride if stride != row_bytes else None)
    return layout.model_copy(update={"black_level": _black_level(read_headerless(path, layout))})


def _black_level(counts: np.ndarray) -> float:
    """The power of two at or just below the darkest samples: where sensors usually put it."""
    darkest = 1.1 * float(np.percentile(counts[:: max(1, len(counts) // 500) | 1], 0.05))
    return float(2 ** int(np.log2(darkest))) if darkest >= 4 else 0.0
