"""Each bad message, with the code and some words of the error that it must get."""


def _with(**changes):
    fields = {
        "campaign": '"CAMPAIGN"',
        "user": '"ann"',
        "bid": '"1.00"',
        "tasks": '["a"]',
    } | changes
    return ("{" + ",".join(f'"{k}":{v}' for k, v in fields.items() if v is not None) + "}").encode()


BAD_ARRIVALS = {
    "empty": (b"", "malformed", "empty"),
    "not UTF-8": (b'{"user":"\xff\xfe"}', "malformed", "UTF-8"),
    "not JSON": (b"hello", "malformed", "not JSON"),
    "not an object": (b"[1, 2]", "malformed", "object"),
    "cut short": (_with()[:-5], "malformed", "not JSON"),
    "deeply nested": (b"[" * 100_000, "malformed", "nested"),
    "deep inside": (_with(extra="[" * 500 + "]" * 500), "malformed", "nested"),
    "half a character": (_with(user='"\\ud800"'), "malformed", "not JSON"),
    "negative bid": (_with(bid='"-1"'), "malformed", "bid: must not be negative"),
    "NaN bid": (_with(bid="NaN"), "malformed", "bid:"),
    "NaN as text": (_with(bid='"NaN"'), "malformed", "bid:"),
    "boolean bid": (_with(bid="true"), "malformed", "bid:"),
    "enormous bid": (_with(bid="1e999999999"), "malformed", "bid:"),
    "unreadably large bid": (_with(bid="1e" + "9" * 30), "malformed", "range"),
    "very long bid": (_with(bid='"' + "9" * 100_000 + '"'), "malformed", "bid:"),
    "no bid": (_with(bid=None), "malformed", "bid: is missing"),
    "empty user": (_with(user='""'), "malformed", "user:"),
    "boolean user": (_with(user="true"), "malformed", "user:"),
    "tasks as text": (_with(tasks='"a"'), "malformed", "tasks: must be a list"),
    "tasks as an object": (_with(tasks='{"a":1}'), "malformed", "tasks: must be a list"),
    "no tasks": (_with(tasks=None), "malformed", "tasks: is missing"),
    "a null task": (_with(tasks="[null]"), "malformed", "tasks.0:"),
    "a route off the map": (_with(tasks=None, route="[[0,91]]"), "malformed", "route.0"),
    "a route without cells": (_with(tasks=None, route="[[0,0]]"), "malformed", "H3"),
    "too many tasks": (_with(tasks="[" + "1," * 20_000 + "1]"), "too_large", "20,000"),
    "unknown campaign": (_with(campaign='"nowhere"'), "unknown_campaign", "campaign"),
    "a last will": (b'{"status":"offline"}', "malformed", "is missing"),
}
