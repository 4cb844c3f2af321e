"""Where the project keeps files of its own."""

import os
from pathlib import Path


def cache_folder() -> Path:
    if chosen := os.environ.get("ISP_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rgbir-isp"
