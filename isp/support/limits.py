"""Sizes well above real use, past which input is refused before memory is spent on it."""

from .errors import IspError

PIXELS = 400_000_000
LIGHTS = 32
TILE_SIDE = 8
KERNEL_SIDE = 129
TABLE_BYTES = 2**30
TEXT_BYTES = 2**25
YAML_BYTES = 2**20
YAML_DEPTH = 32
YAML_VALUES = 200_000
GRAPH_NODES = 500
INCLUDED_NODES = 5000  # before those that are not used are dropped
SWEEP_CASES = 20_000


def check_pixels(count: int, label: object) -> None:
    if count > PIXELS:
        raise IspError(f"{label}: {count:,} pixels is over the limit of {PIXELS:,}. Crop it.")
