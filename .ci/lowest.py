"""Prints constraints that hold each dependency to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["delta"], *extras["iceberg"]):
    print(re.sub(r"(\[.*\])?>=([^,]+).*", r"==\2", requirement))

# Left free, these make pip backtrack for many minutes.
pins = Path("constraints.txt").read_text()
print(*re.findall(r"^(?:aiobotocore|boto3|botocore|moto)==.*", pins, re.MULTILINE), sep="\n")
