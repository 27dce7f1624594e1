"""Webhooks, sent only to receivers that these tests start on loopback."""

import base64
import socket
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.jobs import ended, endless_request, paper_request, submit
from tests.support.processes import eventually, is_alive, tvpfit
from tests.support.stacks import Embedded
from tvpfit.errors import RequestError
from tvpfit_api.webhook_replies import PAUSES, Reply, wait_after
from tvpfit_api.webhooks import checked_address

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()
SETTINGS = {"webhook_hosts": "127.0.0.1", "webhook_secret": SECRET}


def verified(secret, body, headers):
    """The convention's own library checks the signature."""
    with suppress(WebhookVerificationError):
        return Webhook(secret).verify(body, headers)


@contextmanager
def receiver(*statuses, headers=None, secrets=(SECRET,)):
    """Its header, and the calls so far. It answers with these statuses in turn, and then with 204.

    A call is its path, its id, and its message as each of the `secrets` verifies it.
    """
    calls, waiting = [], list(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(waiting.pop(0) if waiting else 204)
            for name, value in ({"Location": "/elsewhere", "Set-Cookie": "session=ours"} | (headers or {})).items():
                self.send_header(name, value)
            self.end_headers()
            assert "Cookie" not in self.headers
            messages = [verified(secret, body, dict(self.headers)) for secret in secrets]
            calls.append((self.path, self.headers["webhook-id"], *messages))

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield {"Webhook-URL": f"http://127.0.0.1:{server.server_port}/done?plate=7"}, calls
        finally:
            server.shutdown()


def settled(http):
    eventually(lambda: "\ntvpfit_webhooks_owed 0.0\n" in http.get("/metrics").text)


def put_off(stack, job):
    """The log's line about its first failed attempt."""

    def lines():
        return [line for line in stack.log_lines() if line.get("job_id") == job["id"] and "put off" in line["message"]]

    return eventually(lines)[0]


def test_a_job_and_a_batch_each_send_one_signed_message_when_they_end(http):
    with receiver() as (header, calls):
        batch = submit(http, {"requests": [paper_request(), endless_request()]}, "/v1/batches", headers=header)
        eventually(lambda: http.get(batch["links"]["self"]).json()["counts"]["succeeded"])
        job = ended(http, submit(http, paper_request(), headers=header))
        settled(http)
        batch = http.post(batch["links"]["self"] + "/cancel").json()
        settled(http)
        eventually(lambda: len(calls) == 2)
    assert [(path, message) for path, _, message in calls] == [
        ("/done?plate=7", {"type": "job.succeeded", "timestamp": job["finished_at"], "data": job}),
        ("/done?plate=7", {"type": "batch.cancelled", "timestamp": batch["finished_at"], "data": batch}),
    ]


def test_a_redirect_is_not_followed_and_the_message_comes_again_after_a_restart(stack, http):
    with receiver(307) as (header, calls):
        job = submit(http, paper_request(), headers=header)
        put_off(stack, job)
        (api := stack.api()).kill()
        eventually(lambda: not is_alive(api))
        stack.revive()
        stack.wait_until_ready()
        settled(http)
        eventually(lambda: len(calls) == 2)
    assert calls[0] == calls[1]
    assert calls[0][2]["data"]["id"] == job["id"]


def test_an_address_that_said_gone_gets_nothing_more_and_later_jobs_say_so(http):
    with receiver(410) as (header, calls):
        assert ended(http, submit(http, paper_request(), headers=header))["notes"] == []
        settled(http)
        later = ended(http, submit(http, paper_request(), headers=header))
        assert "410 Gone" in later["notes"][0]
        other = {"Webhook-URL": header["Webhook-URL"] + "&again"}
        assert ended(http, submit(http, paper_request(), headers=other))["notes"] == []
        settled(http)
        eventually(lambda: len(calls) >= 2)
    assert [path for path, *_ in calls] == ["/done?plate=7", "/done?plate=7&again"]


@pytest.mark.parametrize(
    ("status", "headers", "least"),
    [(302, {"Location": "about:blank"}, 2), (302, {"Location": "http://["}, 2), (503, {"Retry-After": "900"}, 900)],
)
def test_a_failed_attempt_is_counted_and_put_off(stack, http, status, headers, least):
    with receiver(status, headers=headers) as (header, _):
        line = put_off(stack, job := submit(http, paper_request(), headers=header))
        http.delete(job["links"]["self"])
    assert (line["outcome"], line["attempt"]) == (status, 1)
    assert least <= line["seconds"] <= 1.25 * least


def in_an_hour():
    return format_datetime(datetime.now(UTC) + timedelta(hours=1), usegmt=True)


@pytest.mark.parametrize(
    ("status", "retry_after", "message", "address"),
    [
        (500, "", 10, 0),
        (429, "", 10, 10),
        (429, "3", 10, 3),
        (503, "120", 120, 120),
        (503, in_an_hour, 3_600, 3_600),
        (503, "9" * 5_000, 86_400, 86_400),
        (503, "Fri, 31 Dec 9999 23:59:59 GMT", 86_400, 86_400),
        *((503, odd, 10, 0) for odd in ("-5", "nan", "²", "Sun Nov  6 08:49:37 1994", "32 Jan 99999999999 1:1 GMT")),
    ],
    ids=lambda value: str(getattr(value, "__name__", value))[:20],
)
def test_the_pause_is_the_longer_of_ours_and_the_receivers_with_jitter(status, retry_after, message, address):
    reply = Reply(status, retry_after() if callable(retry_after) else retry_after)
    waits = [wait_after(reply, PAUSES.index(10)) for _ in range(50)]
    assert all(0.99 * message <= wait.message <= 1.25 * message for wait in waits)
    assert max(waits).message - min(waits).message > 0.1 * message
    assert waits[0].address == pytest.approx(address, rel=0.01)


def test_a_key_with_a_secret_of_its_own_signs_with_that_alone_and_can_rotate_it(tmp_path):
    with Embedded(tmp_path, workers=1, **SETTINGS) as stack:
        ours, theirs = stack.keys.create("ours"), stack.keys.create("theirs")
        secrets = [SECRET]

        def new_secret(*options):
            run = tvpfit("keys", "webhook-secret", "ours", *options, database_url=stack.database_url)
            secrets.append(run.stdout.strip())

        def verifying(key):
            with receiver(secrets=secrets) as (header, calls), stack.client(key) as http:
                submit(http, paper_request(), headers=header)
                _, _, *messages = eventually(lambda: calls)[0]
            return [message is not None for message in messages]

        new_secret()
        assert (verifying(ours), verifying(theirs)) == ([False, True], [True, False])
        new_secret()
        assert verifying(ours) == [False, True, True]
        new_secret("--overlap-hours", "0")
        assert verifying(ours) == [False, False, False, True]


def test_a_host_that_is_not_listed_is_refused_and_never_called(http, service):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        # The second service lists no host, as by default.
        for client, host in ((http, "localhost"), (service.http, "127.0.0.1")):
            header = {"Webhook-URL": f"http://{host}:{listener.getsockname()[1]}/"}
            reply = client.post("/v1/jobs", json=paper_request(), headers=header)
            assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, "Webhook-URL")
            assert "TVPFIT_WEBHOOK_HOSTS" in reply.json()["detail"]
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://LIMS.example:8443/a", True),
        ("https://one.example/", True),
        ("http://[::1]:9/", True),
        ("http://one.example/", False),
        ("https://lims.example.other.example/", False),
        ("https://lims.example@other.example/", False),
        ("https://user:password@lims.example/", False),
        ("https://lims.example:99999/", False),
        ("ftp://lims.example/", False),
        ("lims.example", False),
        ("", False),
    ],
)
def test_an_address_is_held_against_the_list_without_any_connection(url, allowed):
    hosts = ["lims.example", "one.example:443", "[::1]"]
    if allowed:
        assert str(checked_address(url, hosts)) == url.lower()
    else:
        with pytest.raises(RequestError, match="Webhook-URL"):
            checked_address(url, hosts)


@pytest.mark.parametrize("secret", ["", "whsec_short"])
def test_hosts_without_a_strong_secret_stop_the_start(secret):
    run = tvpfit("api", webhook_hosts="127.0.0.1", webhook_secret=secret)
    assert (run.returncode, "TVPFIT_WEBHOOK_SECRET" in run.stderr, "short" in run.stderr) == (1, True, False)
