"""Bytes to a model, or to a refusal that names the cause."""

import codecs
from collections.abc import Mapping
from decimal import InvalidOperation
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival, Delivery, GatewayMessage, Quote
from streamauction.messages.bulk import read_json
from streamauction.messages.campaign import Amendment, Campaign, Limits
from streamauction.messages.control import STEP_TYPES, Step, TraceLine
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.names import Name

Model = TypeVar("Model", bound=BaseModel)

_validate_arrival = TypeAdapter(Arrival).validator.validate_json
_validate_delivery = TypeAdapter(Delivery).validator.validate_json
_NAME: TypeAdapter[str] = TypeAdapter(Name)
_PLAIN_WORDS = {
    "missing": "is missing",
    "list_type": "must be a list",
    "dict_type": "must be an object",
    "model_type": "must be an object",
    "int_type": "must be a whole number",
    "bool_type": "must be true or false",
}


def parse_gateway_message(payload: bytes) -> GatewayMessage:
    return _parse_quickly(payload) or validate_gateway_message(read_object(payload))


def parse_trace_line(payload: bytes) -> TraceLine:
    return _parse_quickly(payload) or validate_trace_line(read_object(payload))


def validate_gateway_message(fields: Mapping[str, Any]) -> GatewayMessage:
    """Whatever is neither a delivery nor a quote is a bid, which needs no `type`."""
    match fields.get("type"):
        case "delivery":
            return validate(Delivery, fields)
        case "quote":
            return validate(Quote, fields)
    return validate(Arrival, fields)


def validate_trace_line(fields: Mapping[str, Any]) -> TraceLine:
    if fields.get("type") in STEP_TYPES and "bid" not in fields:
        return validate(Step, fields)
    return validate_gateway_message(fields)


def _parse_quickly(payload: bytes) -> Arrival | Delivery | None:
    """The usual messages. The slow path reads fractional numbers exactly, and words refusals."""
    if len(payload) > MESSAGE_BYTES_MAX:
        return None
    try:
        if b'"delivery"' in payload:
            delivery: Delivery = _validate_delivery(payload)
            return delivery if "type" in delivery.model_fields_set else None
        return None if b'"quote"' in payload else _validate_arrival(payload)
    except ValidationError:
        return None


def parse(model: type[Model], payload: bytes, bytes_max: int = MESSAGE_BYTES_MAX) -> Model:
    return validate(model, read_object(payload, bytes_max))


def read_object(payload: bytes, bytes_max: int = MESSAGE_BYTES_MAX) -> dict[str, Any]:
    """A JSON object whose fractional numbers are Decimals."""
    if len(payload) > bytes_max:
        raise RefusedError(
            "too_large", f"the message has {len(payload):,} bytes; the limit is {bytes_max:,}"
        )
    try:
        text = payload.removeprefix(codecs.BOM_UTF8).decode()
    except UnicodeDecodeError as error:
        raise RefusedError("malformed", f"the message is not UTF-8 (byte {error.start})") from None
    if not text.strip():
        raise RefusedError("malformed", "the message is empty")
    try:
        fields = read_json(text)
    except InvalidOperation:
        raise RefusedError("malformed", "the message holds a number out of range") from None
    except (ValueError, RecursionError) as error:
        cause = "is nested too deeply" if "recursion" in str(error) else f"is not JSON: {error}"
        raise RefusedError("malformed", f"the message {cause}") from None
    if not isinstance(fields, dict):
        raise RefusedError("malformed", "the message must be a JSON object")
    return fields


def validate(model: type[Model], fields: Mapping[str, Any]) -> Model:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        problems = error.errors(include_url=False, include_input=False)
    # A misspelt key also makes the right one missing, and the misspelling is the cause.
    problem = min(problems, key=lambda problem: problem["type"] != "extra_forbidden")
    raise RefusedError(
        "too_large" if problem["type"] == "too_long" else "malformed",
        _describe(problem),
        readable_name(fields.get("campaign")),
        readable_name(fields.get("user")),
        readable_name(fields.get("offer")),
    )


def readable_name(value: object) -> str | None:
    try:
        return _NAME.validate_python(value)
    except ValidationError:
        return None


def _describe(problem: ErrorDetails) -> str:
    where = ".".join(str(part)[:64] for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        return f"{where}: {_unknown_key(*map(str, ('', *problem['loc'])[-2:]))}"
    if problem["type"] == "too_long":
        return f"{where}: has more than {problem['ctx']['max_length']:,} items"
    cause = _PLAIN_WORDS.get(problem["type"]) or (
        problem["msg"].removeprefix("Value error, ").replace("Input should", "must", 1)
    )
    return f"{where}: {cause}" if where else cause


def _unknown_key(table: str, key: str) -> str:
    key = key[:64].lower()
    if table == "changes" and key in Campaign.model_fields:
        return f"cannot be changed; only {', '.join(Amendment.model_fields)} can"
    if table != "limits" and key in Limits.model_fields:
        return "belongs in limits"
    known = Limits.model_fields if table == "limits" else Campaign.model_fields
    guesses = get_close_matches(key, known, 1)
    return "is not a known key" + "".join(f"; did you mean {guess}?" for guess in guesses)
