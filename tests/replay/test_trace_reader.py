import gzip
import io
import json
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.arrival import Arrival
from streamauction.replay.trace_reader import read_trace

NOON = datetime(2027, 1, 31, 12, tzinfo=UTC)
ARRIVALS = [
    Arrival(campaign="c", user="José", bid="1234.5", tasks=["a", "b"], time=NOON),
    Arrival(campaign="c", user="7", bid="0.10000000000000000001", tasks=[]),
]
FIRST = ARRIVALS[0].encode().decode()
SECOND = '{"campaign":"c","user":7,"bid":0.10000000000000000001,"tasks":[]}'
FORMS = {
    "lines": f"{FIRST}\n{SECOND}\n",
    "untidy lines": f"\r\n{FIRST}\r  \r{SECOND}",
    "array": f"[{FIRST},{SECOND}]",
    "fenced array": f"```json\n[\n {FIRST},\n {SECOND},\n]\n```\n",
    "spread objects": f"{json.dumps(json.loads(FIRST), indent=2)}\n{SECOND}",
    "csv": "campaign,user,bid,tasks,time\nc,José,1234.5,a;b,2027-01-31T12:00:00Z\n"
    "c,7,0.10000000000000000001,,\n",
    "spreadsheet": "sep=;\nBids, January\n\nTime;Tasks ;Bid (EUR);USER;Campaign;\n"
    '31.01.2027 12:00;"[""a"",""b""]";1.234,5; Jose\u0301;c;\n;;;;;\n'
    ";;0,10000000000000000001;7;c;\n;;1.234,6;Total;;\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, campaign=None):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(read_trace(path, campaign))

    return read


def outcomes(entries):
    return [
        (line, got.code if isinstance(got, RefusedError) else got.user) for line, got in entries
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_arrivals(read, form, encoding):
    assert [arrival for _, arrival in read(FORMS[form].encode(encoding))] == ARRIVALS


@pytest.mark.parametrize("form", FORMS)
def test_gzip_on_standard_input(monkeypatch, form):
    packed = io.BytesIO(gzip.compress(FORMS[form].encode()))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(packed))
    assert [arrival for _, arrival in read_trace(Path("-"))] == ARRIVALS


def test_an_arrival_on_a_pipe_does_not_wait_for_the_next(monkeypatch):
    sent = [f"{FIRST}\n".encode()]

    class Pipe(io.BytesIO):
        def read1(self, _size):
            return sent.pop()

    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(Pipe()))
    assert next(read_trace(Path("-"))) == (1, ARRIVALS[0])


@pytest.mark.parametrize(
    "bad",
    [b"[1, 2]", b"{", b'{"user": "cut', b"\xff\xfd", b"offline", b"[" * 5000, b"[]", b"[{}]"],
    ids=lambda bad: repr(bad[:14]),
)
def test_a_bad_line_never_stops_the_rest_even_as_the_first(read, bad):
    entries = read(b"\n".join([bad, FIRST.encode(), bad, SECOND.encode()]))
    assert outcomes(entries) == [(1, "malformed"), (2, "José"), (3, "malformed"), (4, "7")]


@pytest.mark.parametrize(
    ("template", "line"),
    [
        ('{"user":"HUGE"}\n' + SECOND, 1),
        ("HUGE\n" + SECOND, 1),
        ('[{"user":"HUGE"},\n' + SECOND + "]", 1),
        ("campaign,user,bid,tasks\nc,HUGE,1,a\nc,7,1,a", 2),
    ],
)
def test_a_line_past_the_limit_is_refused_alone(read, template, line):
    entries = read(template.replace("HUGE", "x" * (3 << 20)))
    assert outcomes(entries) == [(line, "too_large"), (line + 1, "7")]


def test_bad_items_of_an_array_are_refused_by_line(read):
    entries = read(f'[\n3,\n{{"bid": oops}},\n{SECOND}\n]')
    assert outcomes(entries) == [(2, "malformed"), (3, "malformed"), (4, "7")]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"u,-1,a", "bid: must not be negative"),
        (b"u,1,50,a", "4 cells under 3 column names"),
        (b"u,1", "tasks: is missing"),
        (b'u,1,"a', "a quote is not closed"),
        (b"Jos\xe9,1,a", "is not UTF-8"),
        (b"1.37E+18,1,a", "rounded by a spreadsheet"),
    ],
)
def test_a_bad_row_names_its_cause(read, row, cause):
    (line, refusal), (_, arrival) = read(b"user,bid,tasks\n%b\nv,2,a b\n" % row, "c")
    assert line == 2
    assert cause in refusal.message
    assert (arrival.campaign, arrival.bid, arrival.tasks) == ("c", Decimal(2), ["a", "b"])


def test_the_campaign_fills_in_only_where_none_is_named(read):
    entries = read(f'{{"user":"u","bid":1,"tasks":[]}}\n{SECOND}', "given")
    assert [arrival.campaign for _, arrival in entries] == ["given", "c"]


def test_a_row_may_give_a_route(read):
    [(_, arrival)] = read('user,bid,route\nu,1,"[[-8.6, 41.1]]"', "c")
    assert arrival.route == [(-8.6, 41.1)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"[{FIRST},\n{SECOND[:20]}", "line 2: .* cut short"),
        (f"[{FIRST},\n{SECOND}", "line 2: .* cut short"),
        ("a,b\n1,2\n", "is not a trace"),
        ("user,bid,tasks\nu,1,a\n", "no campaign column"),
        ("campaign,user,bid,Bid,tasks\n", "both give the bid"),
        ("campaign;user;bid;tasks\nc;u;1,234;a\n", "line 2: bid: '1,234' .* write 1.2340 or 1234"),
        ("campaign,user,bid,tasks,time\nc,u,1,a,01/02/2027\n", "line 2: .* write 2027-02-01 or"),
    ],
)
def test_a_truncated_or_ambiguous_file_stops_with_the_fix(read, content, cause):
    with pytest.raises(StreamAuctionError, match=cause):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(StreamAuctionError, match="absent: No such file"):
        read_trace(tmp_path / "absent")
