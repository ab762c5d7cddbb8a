import sys
from itertools import count

from streamauction.cli import progress
from streamauction.cli.progress import Progress


def test_a_short_run_says_nothing_in_a_log(capsys, monkeypatch):
    monkeypatch.setattr(progress, "monotonic", lambda: 0)
    with Progress() as shown:
        shown.step("vcg")
        assert list(shown.counting("abc", "letters")) == ["a", "b", "c"]
    assert capsys.readouterr().err == ""


def test_a_long_run_adds_a_line_to_a_log_every_ten_seconds(capsys, monkeypatch):
    monkeypatch.setattr(progress, "monotonic", count().__next__)
    list(Progress().counting(range(25), "rows", 25))
    assert capsys.readouterr().err == "9 of 25 rows\n19 of 25 rows\n"


def test_a_terminal_gets_one_line_of_plain_text_that_is_cleared(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress() as shown:
        shown.step("a\nb")
    assert capsys.readouterr().err == "\rRunning a\\nb\x1b[K\r\x1b[K"
