"""The OpenAPI document, made from the routes and their models."""

import re
from importlib.metadata import version
from inspect import getdoc
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import JsonSchemaMode

from streamauction.gateway.people import Key, Person
from streamauction.gateway.routes import ROUTES, STATUSES, Route
from streamauction.messages.replies import ErrorReply

_CALLERS: dict[type | None, str] = {None: "Anybody", Person: "A person", Key: "A key"}
_IN_THE_PATH = {"campaign": "The campaign's name.", "token": "The person's token."}
_Schemas = dict[tuple[Any, JsonSchemaMode], Any]


def document() -> dict[str, Any]:
    models: list[tuple[Any, JsonSchemaMode]] = [(ErrorReply, "serialization")]
    models += [(route.reply, "serialization") for route in ROUTES]
    models += [(route.body, "validation") for route in ROUTES if route.body]
    schemas, shared = TypeAdapter.json_schemas(
        [(model, mode, TypeAdapter(model)) for model, mode in models],
        ref_template="#/components/schemas/{model}",
    )
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    errors = {
        f"Error{status}": {
            "description": ", ".join(code for code in STATUSES if STATUSES[code] == status),
            **_json(schemas[ErrorReply, "serialization"]),
        }
        for status in STATUSES.values()
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "streamauction gateway", "version": version("streamauction")},
        "paths": paths,
        "components": {
            "schemas": {name: _tidied(schema) for name, schema in shared["$defs"].items()},
            "responses": errors,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route, schemas: _Schemas) -> dict[str, Any]:
    summary, _, more = (getdoc(route.handler) or "").partition("\n\n")
    limits = [
        f"{_CALLERS[caller]} may send {rate.burst:,} in a row, and then {rate.per_s:,} a second."
        for caller, rate in route.rates.items()
    ]
    names = re.findall(r"{(\w+)}", route.path)
    is_tracker, is_public = "token" in names, None in route.rates
    is_second = any(r.handler is route.handler for r in ROUTES[: ROUTES.index(route)])
    statuses = (400, 413, 429, 503) if is_public else STATUSES.values()
    operation = {
        "operationId": route.handler.__name__ + ("_in_body" if is_second else ""),
        "summary": summary,
        "description": " ".join([more, *limits]).strip(),
        "security": [] if is_tracker or is_public else [{"token": []}],
        "parameters": [
            *(_parameter(name, "path", _IN_THE_PATH[name]) for name in names),
            *(_parameter(name, "query", words) for name, words in route.query.items()),
        ],
        "responses": {
            "200": {"description": "Done.", **_json(schemas[route.reply, "serialization"])},
            **{str(code): {"$ref": f"#/components/responses/Error{code}"} for code in statuses},
        },
    }
    if route.body:
        operation["requestBody"] = {
            "description": f"At most {route.bytes_max:,} bytes.",
            "required": not is_tracker,
            **_json(schemas[route.body, "validation"]),
        }
    return operation


def _parameter(name: str, place: str, description: str) -> dict[str, Any]:
    is_needed = place == "path"
    schema = {"type": "string", "minLength": 1} if is_needed else {"type": "string"}
    parameter = {"name": name, "in": place, "required": is_needed}
    return parameter | {"description": description, "schema": schema}


def _json(schema: Any) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _tidied(schema: dict[str, Any]) -> dict[str, Any]:
    """Some generators take a field with a default for one that must be given."""
    for field in schema.get("properties", {}).values():
        field.pop("default", None)
        field.pop("title", None)
    return schema
