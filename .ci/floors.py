"""Print pip constraints that hold each library a user may install at its lower bound."""

import re
import tomllib
from pathlib import Path

# Users never install these, so their oldest releases promise nothing.
DEVELOPERS_EXTRAS = ("docs", "lint", "test")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra, listed in project["optional-dependencies"].items():
    if extra not in DEVELOPERS_EXTRAS:
        requirements += listed

floors: dict[str, list[int]] = {}
for requirement in requirements:
    match = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if match is None:
        raise SystemExit(f"{requirement!r} in pyproject.toml has no lower bound.")
    floors[match[1]] = max(floors.get(match[1], []), [int(part) for part in match[2].split(".")])
for name, version in floors.items():
    print(f"{name}=={'.'.join(map(str, version))}")
