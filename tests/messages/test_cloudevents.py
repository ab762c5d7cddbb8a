import pytest

from streamauction.messages.cloudevents import event_id


@pytest.mark.parametrize("kind", ["announcement", "error", "price", "result", "position"])
def test_a_message_that_can_recur_word_for_word_gets_a_new_id(kind):
    body = b'{"type":"%b","campaign":"c"}' % kind.encode()
    assert event_id(body) != event_id(body)


@pytest.mark.parametrize("kind", ["award", "receipt", "summary"])
def test_one_that_happens_once_keeps_its_id(kind):
    body, other = (b'{"type":"%b","campaign":"%b"}' % (kind.encode(), c) for c in (b"c", b"d"))
    assert event_id(body) == event_id(body) != event_id(other)
