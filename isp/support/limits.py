"""Limits on the size of input, which is refused before memory is spent on it.

None is measured or fitted: each was chosen to lie well above real use.
"""

from .errors import IspError

PIXELS = 400_000_000  # in one frame
LIGHTS = 32  # named lights in a sensor profile
TILE_SIDE = 8  # pixels along a side of the CFA's tile
KERNEL_SIDE = 129  # pixels along a side of a blur kernel
TABLE_BYTES = 2**30  # of a table of numbers, or a run record
WEIGHTS_BYTES = 2**25  # of the network's weights that a profile names
TEXT_BYTES = 2**25  # of a text file, such as a CSV
YAML_BYTES = 2**20
YAML_DEPTH = 32  # levels of nesting, and of pipelines that include each other
YAML_VALUES = 200_000  # after aliases are expanded
GRAPH_NODES = 500  # in a pipeline, after its inclusions are expanded
INCLUDED_NODES = 5000  # the same, counting nodes that are then dropped as unused
SWEEP_CASES = 20_000
ROUNDS = 100_000  # of a solver that lists its schedule in advance


def check_pixels(count: int, label: object) -> None:
    """Refuse a frame of more than `PIXELS`. `label` names its file in the message."""
    if count > PIXELS:
        raise IspError(f"{label}: {count:,} pixels is over the limit of {PIXELS:,}. Crop it.")


def check_rounds(count: int) -> None:
    """Refuse a solver's setting `rounds` if it is more than `ROUNDS`."""
    if count > ROUNDS:
        raise IspError(f"`rounds` is {count:,}, over the limit of {ROUNDS:,}. Lower it.")
