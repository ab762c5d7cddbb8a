"""CloudEvents 1.0 attributes, which travel beside a message and leave its body unchanged."""

import hashlib
import secrets

CONTENT_TYPE = "application/json"
SPEC_VERSION = "1.0"

# Every message of ours starts with its type, and a decision goes on with its id.
_TYPE_START = len(b'{"type":"')
_DECISION_START = b'{"type":"decision","id":"'
_DECISION_ID = slice(len(_DECISION_START), len(_DECISION_START) + 36)
_ONE_OF_A_KIND = (b'{"type":"award"', b'{"type":"receipt"', b'{"type":"summary"')


def event_source(prefix: str) -> str:
    return f"/{prefix}"


def event_type(body: bytes) -> bytes:
    return b"streamauction." + body[_TYPE_START : body.index(b'"', _TYPE_START)]


def event_id(body: bytes) -> bytes:
    """A decision's is its own id. An award, a receipt or a summary keeps its id when sent again.

    Any other can say word for word what an earlier one said, and be news, so it gets a new id.
    """
    if body.startswith(_DECISION_START):
        return body[_DECISION_ID]
    if body.startswith(_ONE_OF_A_KIND):
        return hashlib.blake2b(body, digest_size=16).hexdigest().encode()
    return secrets.token_hex(16).encode()
