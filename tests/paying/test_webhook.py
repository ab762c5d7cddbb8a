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
