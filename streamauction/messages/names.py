"""Names of campaigns, users and tasks. A whole number means its decimal text."""

from typing import Annotated, Any

from pydantic import GetPydanticSchema
from pydantic_core import core_schema

from streamauction.messages.limits import NAME_CHARACTERS_MAX


def _text_or_whole_number(message: str, digits_max: int | None = None, **text: Any) -> Any:
    # A core schema keeps the usual case, text, out of Python: an arrival has many tasks.
    bound = 10**digits_max if digits_max else None
    number = core_schema.int_schema(strict=True, lt=bound, gt=-bound if bound else None)
    schema = core_schema.union_schema(
        [
            core_schema.str_schema(strict=True, **text),
            core_schema.no_info_after_validator_function(str, number),
        ],
        mode="left_to_right",
        custom_error_type="name",
        custom_error_message=message,
        serialization=core_schema.simple_ser_schema("str"),
    )
    return GetPydanticSchema(lambda _type, _handler: schema)


Name = Annotated[
    str,
    _text_or_whole_number(
        f"must be text or a whole number, not blank, of at most {NAME_CHARACTERS_MAX} characters",
        digits_max=40,
        pattern=r"\S",
        max_length=NAME_CHARACTERS_MAX,
    ),
]

OfferedTask = Annotated[str, _text_or_whole_number("must be text or a whole number", min_length=0)]
"""Unlike a campaign's own task, it may be any text: an unknown task is merely worth nothing."""
