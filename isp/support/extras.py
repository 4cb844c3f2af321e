"""How to install an optional dependency."""

import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import distribution

from .errors import IspError


def missing_extra(need: str, extra: str) -> IspError:
    """`need` says who needs what, as in "isp tune needs starlette"."""
    return IspError(f"{need}, from the extra [{extra}]. Install it with: {install_command(extra)}")


def install_command(extra: str) -> str:
    """It names the libraries and this Python, so it works anywhere, after any kind of install."""
    ours = distribution("rgbir-isp")
    stated = (line.partition(";") for line in ours.requires or ())
    libraries = [name.strip() for name, _, marker in stated if re.search(rf"\b{extra}\b", marker)]
    if (ours.read_text("INSTALLER") or "").strip() == "uv":  # whose environments have no pip
        words = ["uv", "pip", "install", "--python", sys.executable]
    else:
        words = [sys.executable, "-m", "pip", "install"]
    if os.name == "nt":
        return " ".join([subprocess.list2cmdline(words), *(f'"{name}"' for name in libraries)])
    return shlex.join([*words, *libraries])
