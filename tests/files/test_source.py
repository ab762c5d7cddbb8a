import gzip
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamauction.files.json_items import json_items
from streamauction.files.source import FileError, read_chunks, read_whole, split_lines

TEXT = "José,徊\n" * 20_000


def in_chunks(content, size):
    return (content[at : at + size] for at in range(0, len(content), size))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_every_unicode_encoding_comes_out_as_utf8(tmp_path, encoding, pack):
    (tmp_path / "file").write_bytes(pack(TEXT.encode(encoding)))
    assert b"".join(read_chunks(tmp_path / "file")) == TEXT.encode()


def test_joined_gzip_files_are_read_to_the_end(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(b"one\n") + gzip.compress(b"two\n") + bytes(9))
    assert b"".join(read_chunks(tmp_path / "file")) == b"one\ntwo\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(TEXT.encode())[:-12], "cut short"),
        (gzip.compress(TEXT.encode())[:-8] + bytes(8), "damaged"),
        ("a\nb\n".encode("utf-16")[:-1], "line 2: is cut short"),
        (b"PK\x03\x04 and so on", "save it as CSV"),
        (gzip.compress(bytes(3 << 20)), "limit of 1 MiB"),
    ],
    ids=["short gzip", "bad checksum", "short UTF-16", "workbook", "too large"],
)
def test_an_unreadable_file_names_its_cause(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(FileError, match=cause):
        read_whole(tmp_path / "file", 1 << 20)


@given(st.text("ab\r\n").map(str.encode), st.integers(1, 5))
def test_lines_do_not_depend_on_where_chunks_end(content, size):
    assert list(split_lines(in_chunks(content, size), 1000)) == content.splitlines()


def test_a_long_line_is_not_held_whole():
    long, after = split_lines(in_chunks(b"x" * 10_000 + b"\nnext", 10), 100)
    assert 100 < len(long) <= 110
    assert after == b"next"


json_values = st.recursive(
    st.none() | st.integers() | st.text('a"\\[]{},\né'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text('k"]'), inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(json_values, max_size=4), st.integers(1, 7), st.sampled_from([None, 1]))
def test_array_items_equal_those_of_a_whole_parse(items, size, indent):
    chunks = in_chunks(json.dumps(items, indent=indent).encode(), size)
    assert [json.loads(item) for _, item in json_items(chunks, Path("a"), 10_000)] == items
