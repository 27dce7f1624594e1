"""The client behind a proxy that loses replies and turns requests away."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from uuid import uuid4

import pytest

from tests.support.jobs import paper_request
from tvpfit_client import Client, ServiceError


@pytest.fixture
def proxy(service):
    """Each request meets the next of `proxy.faults`: "lose" passes it on and drops the reply; a number refuses it."""

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = server.faults.pop(0) if server.faults else None
            if isinstance(fault, int):
                return self.send_error(fault)
            reply = service.http.request(self.command, self.path, content=body, headers=dict(self.headers))
            if fault is None:
                self.send_response(reply.status_code)
                self.end_headers()
                self.wfile.write(reply.content)

        do_GET = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_lost_replies_make_one_job_and_one_deletion(service, proxy, tmp_path):
    request = paper_request(label=uuid4().hex)
    del request["observations"]
    (data := tmp_path / "data.csv").write_text("t,p,v\n0,1,1\n1,2,1\n")

    def stored():
        return [job["id"] for job in service.http.get("/v1/jobs", params={"label": request["label"]}).json()["jobs"]]

    with Client(proxy.url) as client:
        proxy.faults = ["lose", 503, "lose"]
        job = client.submit(request, data)
        assert (proxy.faults, stored()) == ([], [job.id])
        proxy.faults = ["lose"]
        client.delete(job)
        assert stored() == []


@pytest.mark.parametrize(
    ("faults", "seconds", "code"),
    [(["lose", "lose"], 0, "unreachable"), ([503, 503], 0, "unexpected_reply"), ([404, 404], 60, "unexpected_reply")],
)
def test_it_gives_up_when_time_is_out_or_a_repeat_is_of_no_use(proxy, faults, seconds, code):
    proxy.faults = list(faults)
    with Client(proxy.url, retry_seconds=seconds) as client, pytest.raises(ServiceError) as caught:
        client.job("any")
    assert (caught.value.code, len(proxy.faults)) == (code, 1)


def test_an_address_without_a_scheme_is_refused():
    with pytest.raises(ValueError, match="write it as http://"):
        Client("localhost:8000")
