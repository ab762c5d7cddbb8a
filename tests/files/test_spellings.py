from datetime import UTC, datetime

import pytest

from streamauction.files.dates import Dates
from streamauction.files.numerals import AmbiguousError, Amounts
from streamauction.files.sheet import Sheet


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-15T14:30:00Z", "2024-03-15 14:30", "2024-03-15T20:00:00+0530"),
        *("2024/3/15 14:30:00 UTC", "2024-03-15 09:30:00 -05", "2024:03:15 14:30:00"),
        *("3/15/2024 2:30 PM", "15/03/24 14:30", "15.03.2024, 14:30:00,000", "15-03-2024 14.30"),
        *("15 Mar 2024 14:30", "March 15, 2024 2:30pm", "Fri, 15 Mar 2024 15:30:00 +0100"),
        *("2024-03-15 15:30:00 CET", "2024年3月15日 14:30", "20240315143000", "20240315T143000Z"),
        *("1710513000", "1710513000000", "1710513000000000000", "1.710513E+09", "45366,6041666667"),
    ],
)
def test_every_spelling_gives_the_same_moment(text):
    assert Dates([text]).read(text) == datetime(2024, 3, 15, 14, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["10:00:00", "March 2024", "12", "31/31/2024", "15 Mar 2024 14:30 IST", "1e999", "soon"]
)
def test_an_incomplete_time_is_not_filled_in(text):
    with pytest.raises(ValueError, match="is not a time"):
        Dates([]).read(text)


def test_the_column_settles_the_order_of_day_and_month():
    assert Dates(["13/02/2024"]).read("01/02/2024").month == 2
    assert Dates(["02/13/2024"]).read("01/02/2024").month == 1
    with pytest.raises(AmbiguousError, match="2024-02-01 or 2024-01-02"):
        Dates(["03/02/2024"]).read("01/02/2024")


@pytest.mark.parametrize(
    "text", ["1234.50", "1234,50", "1,234.50", "1.234,50", "1\xa0234,50", "1'234.50", "€ 1234,50"]
)
def test_every_spelling_gives_the_same_amount(text):
    assert Amounts([text], ";").read(text) == "1234.50"


def test_the_column_settles_the_decimal_mark():
    assert Amounts(["2,5"], ";").read("1.234") == "1234"
    assert Amounts(["2.5"], ";").read("1.234") == "1.234"
    assert Amounts(["950"], ",").read("1.234") == "1.234"
    for text, separator in [("1.234", ";"), ("1,234", ";"), ("1,234", ",")]:
        with pytest.raises(AmbiguousError, match=r"write 1\.2340 or 1234"):
            Amounts(["950"], separator).read(text)


@pytest.mark.parametrize("text", ["", "1,2,3", "1.2.3", "12 34", "NaN", "about 3", "1_000"])
def test_other_text_is_no_amount(text):
    with pytest.raises(ValueError, match="is not an amount"):
        Amounts([], ",").read(text)


def test_a_quoted_line_break_joins_lines_and_a_stray_quote_does_not():
    content = b'a,"one\ntwo"\nb,"stray\nc,3\nd,"4"\n'
    rows = Sheet(iter([content]), 1000).rows(",")
    assert [(row.line, row.cells[1], row.open_quote) for row in rows] == [
        (1, "one\ntwo", False),
        (3, '"stray', True),
        (4, "3", False),
        (5, "4", False),
    ]
