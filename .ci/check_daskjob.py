"""Checks a DaskJob against the schema that the Dask operator ships, unknown keys included."""

import sys
from pathlib import Path
from typing import Any

import jsonschema
import yaml


def strict(schema: Any) -> Any:
    """Kubernetes would drop a misspelt key without a word."""
    if isinstance(schema, list):
        return list(map(strict, schema))
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if schema.get("properties") else {}
    either = {"type": ["integer", "string"]} if schema.get("x-kubernetes-int-or-string") else {}
    return closed | {key: strict(value) for key, value in schema.items()} | either


job, operator = map(Path, sys.argv[1:])
(definition,) = operator.glob("**/crds/daskjob.yaml")
spec, document = yaml.safe_load(definition.read_text())["spec"], yaml.safe_load(job.read_text())
(version,) = (
    v for v in spec["versions"] if document["apiVersion"] == f"{spec['group']}/{v['name']}"
)
jsonschema.validate(document["kind"], {"const": spec["names"]["kind"]})
jsonschema.validate(
    document["spec"], strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
)
print(f"{job} fits the operator's schema")
