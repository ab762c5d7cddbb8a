"""The committed AsyncAPI document and schemas."""

import json

from jsonschema import Draft7Validator, FormatChecker

from tests.support.shared import ROOT

API = ROOT / "docs/api"
DOCUMENT = json.loads((API / "asyncapi.json").read_text())


def validator_of(name):
    schema = json.loads((API / f"schemas/{name}.json").read_text())
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema, format_checker=FormatChecker())
