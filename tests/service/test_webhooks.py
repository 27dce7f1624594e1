"""Webhooks, sent only to receivers that these tests start on loopback."""

import base64
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook

from tests.support.jobs import ended, endless_request, paper_request, submit
from tests.support.processes import eventually, is_alive, tvpfit
from tvpfit.errors import RequestError
from tvpfit_api.webhooks import checked_address

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()
SETTINGS = {"webhook_hosts": "127.0.0.1", "webhook_secret": SECRET}


@contextmanager
def receiver(*statuses):
    """Its header, and the calls so far. It answers with these statuses in turn, and then with 204."""
    calls, waiting = [], list(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(waiting.pop(0) if waiting else 204)
            self.send_header("Location", "/elsewhere")
            self.send_header("Set-Cookie", "session=ours")
            self.end_headers()
            assert "Cookie" not in self.headers
            # The convention's own library checks the signature.
            calls.append((self.path, self.headers["webhook-id"], Webhook(SECRET).verify(body, dict(self.headers))))

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield {"Webhook-URL": f"http://127.0.0.1:{server.server_port}/done?plate=7"}, calls
        finally:
            server.shutdown()


def settled(http):
    eventually(lambda: "\ntvpfit_webhooks_owed 0.0\n" in http.get("/metrics").text)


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
        eventually(
            lambda: any(line.get("job_id") == job["id"] and "put off" in line["message"] for line in stack.log_lines())
        )
        (api := stack.api()).kill()
        eventually(lambda: not is_alive(api))
        stack.revive()
        stack.wait_until_ready()
        settled(http)
        eventually(lambda: len(calls) == 2)
    assert calls[0] == calls[1]


def test_a_receiver_that_says_gone_is_left_alone(http):
    with receiver(410) as (header, calls):
        ended(http, submit(http, paper_request(), headers=header))
        settled(http)
        assert len(eventually(lambda: calls)) == 1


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
