"""Names of campaigns, users and tasks. A whole number means its decimal text."""

from typing import Annotated, Any

from pydantic import GetPydanticSchema
from pydantic_core import CoreSchema, core_schema

from streamauction.messages.limits import NAME_CHARACTERS_MAX


def _text_or_whole_number(message: str, digits_max: int | None = None, **text: Any) -> CoreSchema:
    # A core schema keeps the usual case, text, out of Python: an arrival has many tasks.
    bound = 10**digits_max if digits_max else None
    number = core_schema.int_schema(strict=True, lt=bound, gt=-bound if bound else None)
    return core_schema.union_schema(
        [
            core_schema.str_schema(strict=True, **text),
            core_schema.no_info_after_validator_function(str, number),
        ],
        mode="left_to_right",
        custom_error_type="name",
        custom_error_message=message,
        serialization=core_schema.simple_ser_schema("str"),
    )


def _validated_by(schema: CoreSchema) -> GetPydanticSchema:
    return GetPydanticSchema(lambda _type, _handler: schema)


NAME_RULE = (
    f"must be text or a whole number, not blank, of at most {NAME_CHARACTERS_MAX} characters"
)
_NAME = _text_or_whole_number(
    NAME_RULE, digits_max=40, pattern=r"\S", max_length=NAME_CHARACTERS_MAX
)
Name = Annotated[str, _validated_by(_NAME)]

OfferedTask = Annotated[
    str, _validated_by(_text_or_whole_number("must be text or a whole number", min_length=0))
]
"""Unlike a campaign's own task, it may be any text: an unknown task is merely worth nothing."""

UNREADABLE = ""
IgnorableName = Annotated[
    str | None,
    _validated_by(
        core_schema.with_default_schema(
            core_schema.nullable_schema(_NAME), default=UNREADABLE, on_error="default"
        )
    ),
]
"""For a field that some campaigns ignore, whatever it holds. The others refuse `UNREADABLE`."""
