"""JSON Schemas, draft 7, of the message models.

Pydantic describes a model's fields, but not what its validators check or what the service
promises. Those facts are added here, and tests hold the result to the service.
"""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from streamauction.auction.phases import Phase
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages import limits
from streamauction.messages.arrival import Arrival, Delivery, Quote
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import Command, Resend, Result
from streamauction.messages.replies import (
    Announcement,
    Award,
    Decision,
    ErrorReply,
    Position,
    Price,
    Receipt,
    Reply,
    Summary,
)

Schema = dict[str, Any]

MODELS: dict[str, type[BaseModel]] = {
    "arrival": Arrival,
    "delivery": Delivery,
    "quote": Quote,
    "campaign": Campaign,
    "command": Command,
    "resend": Resend,
    "decision": Decision,
    "award": Award,
    "price": Price,
    "error": ErrorReply,
    "receipt": Receipt,
    "announcement": Announcement,
    "summary": Summary,
    "result": Result,
    "position": Position,
}

_NULL = {"type": "null"}
# Generators of TypeScript take `not` for an object.
_NOT_NULL = {"type": ["array", "boolean", "number", "object", "string"]}
_AMOUNT = {"type": "string", "pattern": r"^[0-9]+(\.[0-9]+)?$"}
_NAMES = {"propertyNames": {"pattern": r"\S", "maxLength": limits.NAME_CHARACTERS_MAX}}
_LONGITUDE = {"type": "number", "minimum": -180, "maximum": 180}
_LATITUDE = {"type": "number", "minimum": -90, "maximum": 90}
_POINT = {
    "anyOf": [
        {"type": "array", "items": [_LONGITUDE, _LATITUDE], "minItems": 2, "maxItems": 3},
        {
            "type": "object",
            "properties": {"lon": _LONGITUDE, "lat": _LATITUDE},
            "required": ["lon", "lat"],
        },
    ]
}
_ERROR_CODES = [
    *("malformed", "too_large", "unknown_campaign", "already_bid"),
    *("not_open", "expired", "terms_differ", "unavailable"),
    *("no_tasks", "not_allowed", "over_limit", "paused", "unknown_bid", "busy"),
]
_PAID = ["selected", "delivered", "partly_delivered"]
_UNPAID = ["not_selected", "closed", "not_delivered", "voided"]

# By model and field. Where a field may be null, these describe it when it is not.
_FIELD_FACTS: dict[str, dict[str, Schema]] = {
    "Arrival": {"route": {"items": _POINT}},
    "Delivery": {"route": {"items": _POINT}},
    "Quote": {"route": {"items": _POINT}},
    "Award": {
        "id": {"format": "uuid"},
        "payment": _AMOUNT,
        "tasks": {"additionalProperties": _AMOUNT},
    },
    "Price": {"payment": _AMOUNT, "tasks": {"additionalProperties": _AMOUNT}},
    "Campaign": {
        "tasks": {"minProperties": 1, "maxProperties": limits.CAMPAIGN_TASKS_MAX, **_NAMES},
        "currency": {"pattern": "^[A-Za-z0-9]{2,12}$"},
        "groups": _NAMES,
        "mechanism": {"enum": list(MECHANISMS)},
    },
    "Amendment": {"tasks": _NAMES},
    "Decision": {
        "id": {"format": "uuid"},
        "seq": {"minimum": 1},
        "payment": _AMOUNT,
        "reason": {"enum": _PAID + _UNPAID},
    },
    "ErrorReply": {"code": {"examples": _ERROR_CODES}},
    "Summary": {"total_owed": _AMOUNT},
    "CampaignStatus": {
        "phase": {"enum": [phase.value for phase in Phase]},
        "spend": _AMOUNT,
        **dict.fromkeys(["budget", "budget_per_day", "reserved", "lapsed"], _AMOUNT),
        "utility": {"pattern": r"^-?[0-9]+(\.[0-9]+)?$"},
    },
}


def _given(field: str) -> Schema:
    return {"required": [field], "properties": {field: _NOT_NULL}}


def _one_of(field: str, values: list[Any]) -> Schema:
    return {"properties": {field: {"enum": values}}}


_SEALED = [name for name, mechanism in MECHANISMS.items() if mechanism.sealed]
_OBSERVING = [name for name, mechanism in MECHANISMS.items() if mechanism.observes]
_REFILLING = [name for name, mechanism in MECHANISMS.items() if mechanism.refills]
_PRICING = [name for name, mechanism in MECHANISMS.items() if mechanism.prices_tasks]
_TASKS_OR_ROUTE = {"oneOf": [_given("tasks"), _given("route")]}
_NEEDING_A_CAMPAIGN = ["close", "show", "amend", "pause", "resume", "void", "terms"]

# What ties a model's fields together.
_MODEL_FACTS: dict[str, list[Schema]] = {
    "Arrival": [_TASKS_OR_ROUTE],
    "Delivery": [_TASKS_OR_ROUTE, _given("type")],
    "Quote": [_TASKS_OR_ROUTE, _given("type")],
    "Campaign": [
        {
            "if": {"required": ["mechanism"], **_one_of("mechanism", _SEALED)},
            "then": {
                "properties": dict.fromkeys(["budget", "budget_per_day", "deliver_within"], _NULL)
            },
        },
        {"if": _given("confirmed_by"), "then": _given("deliver_within")},
        {"if": _given("readings"), "then": _given("deliver_within")},
        {
            "if": {"anyOf": [*map(_given, ("min_payment", "min_share", "readings"))]},
            "then": {"required": ["edition"], "properties": {"edition": {"minimum": 2}}},
        },
        {
            "if": _given("min_share"),
            "then": {"required": ["mechanism"], **_one_of("mechanism", _PRICING)},
        },
        {
            "if": _given("refill"),
            "then": {"required": ["mechanism"], **_one_of("mechanism", _REFILLING)},
        },
        {
            "if": {"required": ["mechanism"], **_one_of("mechanism", _PRICING)},
            "then": {"anyOf": [_given("refill"), _given("closes_at")]},
        },
        {
            "if": _one_of("mechanism", _OBSERVING),
            "then": {"anyOf": [*map(_given, ("expected_arrivals", "observe", "observe_until"))]},
        },
    ],
    "Command": [
        {"if": _one_of("action", ["open"]), "then": _given("terms")},
        {"if": _one_of("action", _NEEDING_A_CAMPAIGN), "then": _given("campaign")},
        {"if": _one_of("action", ["amend"]), "then": _given("changes")},
        {"if": _one_of("action", ["void"]), "then": _given("user")},
    ],
    "Decision": [
        {
            "if": _one_of("accepted", [True]),
            "then": {"properties": {"payment": {"type": "string"}, "reason": {"enum": _PAID}}},
            "else": {"properties": {"payment": _NULL, "reason": {"enum": _UNPAID}}},
        }
    ],
}


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> Schema:
        # A default says nothing of what we write, nor of a field that is read whatever it holds.
        if self.mode == "serialization" or schema.get("on_error") == "default":
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def decimal_schema(self, schema: Any) -> Schema:
        # Pydantic's own pattern differs from release to release.
        return {"type": "string"}


def schema_of(model: type[BaseModel]) -> Schema:
    """Whole in itself: it refers to no other schema."""
    schema = model.model_json_schema(
        mode="serialization" if issubclass(model, Reply) else "validation",
        schema_generator=_Generator,
    )
    definitions = schema.pop("$defs", {})
    for part in (schema, *definitions.values()):
        _add_facts(part)
    inlined: Schema = _inline(schema, definitions)
    return inlined


def _add_facts(schema: Schema) -> None:
    for name, facts in _FIELD_FACTS.get(schema["title"], {}).items():
        field = schema["properties"][name]
        field.get("anyOf", [field])[0].update(facts)
    if facts_together := _MODEL_FACTS.get(schema["title"]):
        schema["allOf"] = facts_together


def _inline(node: Any, definitions: Schema) -> Any:
    if isinstance(node, list):
        return [_inline(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        return _inline(definitions[node["$ref"].rpartition("/")[2]], definitions)
    return {key: _inline(value, definitions) for key, value in node.items()}
