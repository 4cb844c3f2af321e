"""A model with the conventions that its settings declare: its tensors' layout and its inputs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from isp import IspError, warn

from .runtime import reason, session_of

Layout = Literal["nchw", "nhwc"]
Route = Literal["none", "channel", "input"]
NOISE = "noise map"
_FLOATS = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(double)": np.float64}


class Network:
    """Runs on h × w × channels. `routes` says how each extra, such as a guide, reaches it."""

    def __init__(
        self,
        model: Path,
        layout: Layout,
        routes: Mapping[str, Route],
        input_names: tuple[str, ...],
        provider: str,
        threads: int,
    ) -> None:
        self.model, self.layout, self.routes = model, layout, routes
        self.session = session_of(model, provider, threads)
        declared = {each.name: each for each in self.session.get_inputs()}
        parts = ["picture", *(part for part, route in routes.items() if route == "input")]
        if len(declared) != len(parts):
            keys = " and ".join(f"`{_setting_of(part)}`" for part in routes)
            raise self.fault(
                f"takes {len(declared)} inputs ({', '.join(declared)}), and the settings give it "
                f"{len(parts)} ({', '.join(parts)}). Check {keys}: 'input' adds one"
            )
        if input_names and sorted(input_names) != sorted(declared):
            raise self.fault(f"has the inputs {', '.join(declared)}. Give those as `input_names`")
        self.inputs = {p: declared[n] for p, n in zip(parts, input_names or declared, strict=True)}
        self.output = self.session.get_outputs()[0]
        for tensor in (*declared.values(), self.output):
            if tensor.type not in _FLOATS:
                raise self.fault(
                    f"has '{tensor.name}' as {tensor.type}. Export the `model` with float inputs "
                    "and output; it may be quantised inside"
                )

    def fault(self, text: str) -> IspError:
        return IspError(f"{self.model}: the model {text}.")

    def check_strength(self, strength: float) -> None:
        if strength != 1 and self.routes[NOISE] == "none":
            warn(f"`strength` has no effect on {self.model.name}, which gets no `noise_map`.")

    def fixed_size(self) -> tuple[int | None, ...]:
        """The height and the width that it insists on, if any."""
        return self._declared("picture")[1:3]

    def check_channels(self, channels: Mapping[str, int], keys: str) -> None:
        """`channels` are those of each part; `keys` are the settings that decide the picture's."""
        joined = ["picture", *(part for part, route in self.routes.items() if route == "channel")]
        for part, tensor in self.inputs.items():
            if self._is_one_number(part):
                continue
            held = joined if part == "picture" else [part]
            count, (batch, *_, wanted) = sum(channels[p] for p in held), self._declared(part)
            if batch not in (None, 1):
                raise self.fault(f"takes batches of {batch}. Export the `model` for a batch of 1")
            if wanted not in (None, count):
                other, axis = ("nhwc", 3) if self.layout == "nchw" else ("nchw", 1)
                extras = "".join(f", `{_setting_of(each)}`" for each in self.routes)
                fix = f"Set `layout` to {other}" if tensor.shape[axis] == count else ""
                raise self.fault(
                    f"takes '{tensor.name}' as {_shown(tensor.shape)}, which as {self.layout} has "
                    f"{wanted} channels. It would get {count}: "
                    f"{', '.join(f'{channels[p]} of the {p}' for p in held)}. "
                    + (fix or f"Check {keys}{extras}, `layout` and `input_names`")
                )

    def __call__(self, parts: Mapping[str, np.ndarray], noise_level: float) -> np.ndarray:
        """`noise_level` is for a model that takes one number in place of a map."""
        extra = [parts[part] for part, route in self.routes.items() if route == "channel"]
        feed = {}
        for part, tensor in self.inputs.items():
            if self._is_one_number(part):
                values = np.full((1,) * len(tensor.shape), noise_level)
            else:
                values = np.dstack([parts[part], *extra * (part == "picture")])[None]
                values = values.transpose(0, 3, 1, 2) if self.layout == "nchw" else values
            with np.errstate(over="ignore"):  # half floats; the output is checked
                feed[tensor.name] = np.array(values, _FLOATS[tensor.type], order="C")
        try:
            (made,) = self.session.run([self.output.name], feed)
        except Exception as error:  # its errors share no narrower class
            shapes = " and ".join(_shown(values.shape) for values in feed.values())
            raise self.fault(
                f"failed on {shapes}: {reason(error)}. If it halves the picture n times, set "
                "`multiple` to 2ⁿ; otherwise check `layout`, or lower `tile` to save memory"
            ) from None
        if made.ndim != 4 or len(made) != 1:
            raise self.fault(
                f"gives {_shown(made.shape)}, which is not one picture as {self.layout}. Choose a "
                "`model` whose first output is one"
            )
        if not np.isfinite(made).all():
            raise self.fault(
                "gives NaN or infinity. Check `white`, `black` and `encoding`. It gets values "
                "below black and above white too, so it must clip before a root or a logarithm"
            )
        return (made[0].transpose(1, 2, 0) if self.layout == "nchw" else made[0]).astype(np.float32)

    def _is_one_number(self, part: str) -> bool:
        shape = self.inputs[part].shape
        return part == NOISE and (len(shape) < 3 or all(side == 1 for side in shape[1:]))

    def _declared(self, part: str) -> tuple[int | None, ...]:
        """Batch, height, width and channels, with None for what is left open."""
        tensor = self.inputs[part]
        shape = [side if isinstance(side, int) else None for side in tensor.shape or [None] * 4]
        if len(shape) != 4:
            raise self.fault(
                f"takes '{tensor.name}' as {_shown(tensor.shape)}. Export the `model` with four "
                "axes: batch, channels, height and width"
            )
        return tuple(shape[axis] for axis in ((0, 2, 3, 1) if self.layout == "nchw" else range(4)))


def _setting_of(part: str) -> str:
    return "noise_map" if part == NOISE else f"{part}_as"


def _shown(shape: Any) -> str:
    return "×".join("?" if side is None else str(side) for side in shape) or "one number"
