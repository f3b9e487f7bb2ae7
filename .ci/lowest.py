"""Prints constraints that hold each dependency to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["delta"], *extras["iceberg"]):
    print(re.sub(r"(\[.*\])?>=([^,]+).*", r"==\2", requirement))
