"""One post, and what `forward` refuses before it connects to anything."""

import asyncio
import ssl
import time
from email.utils import formatdate
from threading import Event

import pytest
import trustme

from streamauction import StreamAuctionError
from streamauction.paying.webhooks.webhook import Endpoint, checked_url, keys_in, seconds_until
from tests.paying.receiver import SECRET, Receiver
from tests.support.commands import invoke


async def post(receiver, secrets=SECRET, timeout_s=60, ca_file=None):
    url = checked_url(receiver.url, allow_http=False)
    endpoint = Endpoint(url, keys_in(secrets, "the test"), timeout_s, ca_file)
    async with endpoint.session() as session:
        return await endpoint.post(session, "one", '{"id":"one","user":"Zoë"}'.encode())


@pytest.mark.parametrize("status", [200, 202, 204, 299, 304, 400, 401, 404, 429, 500, 503, None])
async def test_only_2xx_is_success(status):
    with Receiver(lambda _: status) as receiver:
        failure = await post(receiver)
    assert len(receiver.tries) == 1 and (failure is None) == (status in range(200, 300))
    assert "hush" not in str(failure)


@pytest.mark.parametrize("status", [301, 302, 307, 308])
async def test_neither_a_redirect_nor_a_proxy_is_followed(status, monkeypatch):
    with Receiver() as other, Receiver(lambda _: (status, {"Location": other.url})) as receiver:
        for variable in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
            monkeypatch.setenv(variable, f"http://127.0.0.1:{other.port}")
        monkeypatch.setenv("no_proxy", "")
        assert "no redirect" in (await post(receiver)).cause
    assert len(receiver.tries) == 1 and not other.tries


async def raw_post(answer, path="/", **options):
    """Returns the failure, and the request's first line."""
    lines = []

    async def serve(reader, writer):
        lines.append((await reader.readuntil(b"{}")).partition(b"\r\n")[0].decode())
        writer.write(answer)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1") as server:
        url = checked_url(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}{path}", False)
        endpoint = Endpoint(url, keys_in(SECRET, "the test"), 60, **options)
        async with endpoint.session() as session:
            return await endpoint.post(session, "one", b"{}"), lines[0]


@pytest.mark.parametrize("status", [b"200", b"204", b"500"])
@pytest.mark.parametrize(
    "rest",
    [
        b"Set-Cookie: " + b"x" * 9000 + b"\r\n\r\n",
        b"Content-Length: 2\r\n\r\nok",
        b"Content-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\nmore than it said",
        b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"no header\r\n\r\n",
    ],
    ids=["long header", "body", "long body", "two lengths", "bad header"],
)
async def test_the_status_counts_whatever_follows_it(status, rest):
    answer = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 " + status + b" Hm\r\n" + rest
    failure, _ = await raw_post(answer)
    assert (failure and failure.cause) == ("status 500" if status == b"500" else None)


async def test_an_answer_with_no_status_is_no_yes():
    failure, _ = await raw_post(b"220 a mail server\r\n\r\nHTTP/1.1 200 OK\r\n\r\n")
    assert "no valid answer" in failure.cause


async def test_a_named_status_is_a_yes_and_is_not_followed():
    with Receiver() as other:
        answer = f"HTTP/1.1 302 Found\r\nLocation: {other.url}\r\nContent-Length: 0\r\n\r\n"
        assert (await raw_post(answer.encode(), ok_statuses=[302]))[0] is None
        assert "--ok-status" in (await raw_post(answer.encode(), ok_statuses=[303]))[0].cause
    assert not other.tries


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        *[(path, path) for path in ["/a%2Fb/%40%7e/../c?sig=x%2Fy%40%3d+z&e=&e=[1]", "//a"]],
        ("/zoë x?q=é#part", "/zo%C3%AB%20x?q=%C3%A9"),
        ("?a=b", "/?a=b"),
    ],
)
async def test_the_url_is_sent_as_it_was_given(given, sent):
    _, line = await raw_post(b"HTTP/1.1 204 No Content\r\n\r\n", given)
    assert line == f"POST {sent} HTTP/1.1"


async def test_a_post_that_hangs_is_given_up():
    released = Event()
    with Receiver(lambda _: released.wait() and None) as receiver:
        failure = await asyncio.wait_for(post(receiver, timeout_s=0.2), 60)
        released.set()
    assert failure.cause == "no answer in 0.2 s"


async def test_each_of_several_secrets_signs():
    other = "whsec_" + "A" * 32
    with Receiver() as receiver:
        assert await post(receiver, f"{other}\n{SECRET}\n") is None
        assert await post(receiver, other) and len(receiver.unverified) == 1


async def test_the_receivers_certificate_is_checked(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with Receiver(tls=tls) as receiver:
        cause = (await post(receiver)).cause
        assert "certificate" in cause and "hush" not in cause and not receiver.tries
        assert await post(receiver, ca_file=tmp_path / "ca.pem") is None


def test_retry_after_is_seconds_or_a_date_and_at_most_an_hour():
    headers = ["7", "9" * 400, "-1", "soon", "", "nan", formatdate(0, usegmt=True)]
    assert list(map(seconds_until, headers)) == [7, 3600, 0, 0, 0, 0, 0]
    assert 900 < seconds_until(formatdate(time.time() + 1000, usegmt=True)) <= 1000


@pytest.mark.parametrize(
    "host", ["pay.example", "192.0.2.1", "127.0.0.1.example", "localhost.test"]
)
def test_plain_http_is_for_loopback_unless_allowed(host):
    with pytest.raises(StreamAuctionError, match="--allow-http"):
        checked_url(f"http://{host}/", allow_http=False)
    assert checked_url(f"http://{host}/", allow_http=True).host == host
    for url in (f"https://{host}/", "http://localhost/", "http://[::1]:8/", "http://127.0.0.2/"):
        checked_url(url, allow_http=False)


@pytest.mark.parametrize(
    "url",
    ["pay.example", "ftp://a/", "https://", "https://a:x/", "https://me:hush@a/", "https://a..b"],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(StreamAuctionError, match="--to") as refusal:
        checked_url(url, allow_http=True)
    assert "hush" not in str(refusal.value)


@pytest.mark.parametrize("secret", [None, "", "whsec_", "whsec_aHVzaA==", "hush! " * 9, "hüsh" * 9])
def test_a_bad_secret_is_refused_and_not_repeated(tmp_path, secret):
    with Receiver() as receiver:
        options = ["--store", tmp_path / "posts.db", "--to", receiver.url, "--broker", "none"]
        environment = {"STREAMAUCTION_SECRET": secret}
        said = invoke("forward", *options, env=environment, status=1 + (secret is None)).output
    assert "STREAMAUCTION_SECRET" in said and "hush" not in said and "aHVz" not in said
