"""CloudEvents 1.0 attributes, which travel beside a message and leave its body unchanged."""

import hashlib

CONTENT_TYPE = "application/json"
SPEC_VERSION = "1.0"

# Every message of ours starts with its type, and a decision goes on with its id.
_TYPE_START = len(b'{"type":"')
_DECISION_START = b'{"type":"decision","id":"'
_DECISION_ID = slice(len(_DECISION_START), len(_DECISION_START) + 36)


def event_source(prefix: str) -> str:
    return f"/{prefix}"


def event_type(body: bytes) -> bytes:
    return b"streamauction." + body[_TYPE_START : body.index(b'"', _TYPE_START)]


def event_id(body: bytes) -> bytes:
    """The same for a message that is sent again. A decision's is its own id."""
    if body.startswith(_DECISION_START):
        return body[_DECISION_ID]
    return hashlib.blake2b(body, digest_size=16).hexdigest().encode()
