"""Print each dependency in pyproject.toml pinned to its lowest version, for `make floors`."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
optional = project["optional-dependencies"]
extras = [names for extra, names in optional.items() if extra not in ("dev", "train")]
for requirement in sum(extras, project["dependencies"]):
    if re.fullmatch(r"[\w.-]+<[\d.]+;.+", requirement):  # a ceiling for one system
        continue
    if not re.fullmatch(r"[\w.\[\],-]+>=[\d.]+", requirement):
        sys.exit(f"pyproject.toml: '{requirement}' states no floor. Write it as NAME>=VERSION.")
    print(requirement.replace(">=", "=="))
