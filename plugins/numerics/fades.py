"""Pass from one behaviour to another without a jump."""

import numpy as np


def smoothstep(value: np.ndarray | float, start: float = 0.0, end: float = 1.0) -> np.ndarray:
    """From 0 at `start` to 1 at `end`, with no slope at either."""
    share = np.clip((value - start) / (end - start), 0, 1)
    return share * share * (3 - 2 * share)
