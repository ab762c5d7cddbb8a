"""Write asyncapi.json and schemas/ beside this file, or into the folder that is named."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

from message_schemas import MODELS, Schema, schema_of

from streamauction.messages import cloudevents
from streamauction.messages.replies import Reply
from streamauction.messages.streams import DEFAULT_PREFIX, LATEST_BY_CAMPAIGN, MQTT_ONLY, Stream


class Flow(NamedTuple):
    summary: str
    party: str
    """What the last level of the MQTT topic names."""
    messages: list[str]


FLOWS = {
    Stream.ARRIVALS: Flow(
        "A gateway sends each until it is answered.", "gateway", ["arrival", "delivery", "quote"]
    ),
    Stream.DECISIONS: Flow("Decisions, for gateways and payers.", "gateway", ["decision"]),
    Stream.ERRORS: Flow("Why a gateway's message was refused.", "gateway", ["error"]),
    Stream.RECEIPTS: Flow(
        "Answers that owe nothing yet.", "gateway", ["receipt", "award", "price"]
    ),
    Stream.CAMPAIGNS: Flow("What each campaign wants.", "campaign", ["announcement"]),
    Stream.SUMMARIES: Flow("What each closed campaign owes.", "campaign", ["summary"]),
    Stream.CONTROL: Flow("An operator's commands.", "operator", ["command"]),
    Stream.RESULTS: Flow("The answers to commands.", "operator", ["result"]),
    Stream.RESEND: Flow("A payer asks for decisions again.", "payer", ["resend"]),
    Stream.RESENT: Flow(
        "A page of decisions and then a position, or else an error.",
        "payer",
        ["decision", "position", "error"],
    ),
}
PARTIES = {
    "gateway": "The gateway that the arrival came through.",
    "campaign": "The campaign's name, percent-encoded.",
    "operator": "Any name that the sender of the command chooses.",
    "payer": "The payer's name.",
}
SERVERS = {
    "mqtt": {
        "host": "localhost:1883",
        "protocol": "mqtt",
        "description": "MQTT 5 or 3.1.1. Headers are MQTT 5 user properties; 3.1.1 has none.",
    },
    "kafka": {
        "host": "localhost:9092",
        "protocol": "kafka",
        "description": "Read with isolation.level=read_committed.",
    },
}
EVENT_IDS = {"decision": "The decision's id."}
EVENT_IDS |= dict.fromkeys(["award", "receipt", "summary"], "The body's hash.")
SENDER_HEADER = {"type": "string", "description": "Any name for the sender. Its replies repeat it."}
KAFKA_KEY = {"type": "string", "description": "The campaign's name, where there is one."}


def is_ours(message: str) -> bool:
    return issubclass(MODELS[message], Reply)


def reference(*path: str) -> Schema:
    return {"$ref": "/".join(["#", *path])}


def event_attributes(message: str) -> Schema:
    return {
        "specversion": {"type": "string", "const": cloudevents.SPEC_VERSION},
        "type": {
            "type": "string",
            "const": cloudevents.event_type(f'{{"type":"{message}"'.encode()).decode(),
        },
        "source": {
            "type": "string",
            "description": "A slash and the prefix.",
            "examples": [cloudevents.event_source(DEFAULT_PREFIX)],
        },
        "id": {
            "type": "string",
            "description": EVENT_IDS.get(message, "New each time that it is sent."),
        },
    }


def message_on(broker: str, name: str) -> Schema:
    message: Schema = {"name": name, "payload": reference("components", "schemas", name)}
    headers = event_attributes(name) if is_ours(name) else {}
    if broker == "kafka":
        headers = {f"ce_{attribute}": schema for attribute, schema in headers.items()}
        if is_ours(name):
            headers["content-type"] = {"type": "string", "const": cloudevents.CONTENT_TYPE}
        message["headers"] = {"type": "object", "properties": headers | {"gateway": SENDER_HEADER}}
        message["bindings"] = {"kafka": {"key": KAFKA_KEY}}
        if headers:
            message["headers"]["required"] = list(headers)
    elif headers:
        message["headers"] = {"type": "object", "properties": headers, "required": list(headers)}
        message["bindings"] = {"mqtt": {"contentType": cloudevents.CONTENT_TYPE}}
    return message


def channel_on(broker: str, stream: Stream) -> Schema:
    summary, party, messages = FLOWS[stream]
    channel: Schema = {
        "address": f"{DEFAULT_PREFIX}.{stream}",
        "summary": summary,
        "servers": [reference("servers", broker)],
        "messages": {m: reference("components", "messages", f"{broker}_{m}") for m in messages},
    }
    if broker == "mqtt":
        channel["address"] = f"{DEFAULT_PREFIX}/{stream}/{{{party}}}"
        channel["parameters"] = {party: {"description": PARTIES[party]}}
    elif stream in LATEST_BY_CAMPAIGN:
        channel["bindings"] = {"kafka": {"topicConfiguration": {"cleanup.policy": ["compact"]}}}
    return channel


def operation_on(broker: str, stream: Stream) -> Schema:
    operation: Schema = {
        "action": "send" if is_ours(FLOWS[stream].messages[0]) else "receive",
        "channel": reference("channels", f"{broker}_{stream}"),
    }
    if broker == "mqtt":
        operation["bindings"] = {"mqtt": {"qos": 1, "retain": stream in LATEST_BY_CAMPAIGN}}
    return operation


def asyncapi(schemas: dict[str, Schema]) -> Schema:
    routes = [(b, s) for b in SERVERS for s in Stream if b == "mqtt" or s not in MQTT_ONLY]
    carried = [(broker, name) for broker, stream in routes for name in FLOWS[stream].messages]
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "streamauction",
            "version": "1",
            "description": (
                "The auctioneer's messages, with the default prefix. Its own carry CloudEvents "
                "attributes in binary mode. Readers ignore unknown fields, except in a campaign."
            ),
        },
        "defaultContentType": cloudevents.CONTENT_TYPE,
        "servers": SERVERS,
        "channels": {"_".join(route): channel_on(*route) for route in routes},
        "operations": {"_".join(route): operation_on(*route) for route in routes},
        "components": {
            "messages": {"_".join(pair): message_on(*pair) for pair in carried},
            "schemas": {name: schemas[name] for _, name in carried},
        },
    }


def main(folder: Path) -> None:
    schemas = {name: schema_of(model) for name, model in MODELS.items()}
    files = {"asyncapi.json": asyncapi(schemas)}
    for name, schema in schemas.items():
        files[f"schemas/{name}.json"] = {
            "$schema": "http://json-schema.org/draft-07/schema#"
        } | schema
    (folder / "schemas").mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(json.dumps(content, indent=2).encode() + b"\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
