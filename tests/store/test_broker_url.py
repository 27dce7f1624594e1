"""What the broker's address comes to."""

import shutil
import ssl
import subprocess

import pytest

from tests.support.processes import free_port
from tests.support.servers import Redis
from tvpfit_store.broker import Broker, BrokerUnavailable, celery_app
from tvpfit_store.settings import SetupError


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True}),
        (
            "?ssl_ca_certs=/a.pem",
            {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True, "ssl_ca_certs": "/a.pem"},
        ),
        ("?ssl_cert_reqs=none", {"ssl_cert_reqs": ssl.CERT_NONE, "ssl_check_hostname": False}),
    ],
)
def test_tls_checks_the_certificate_unless_told_not_to(query, expected):
    connection = celery_app(f"rediss://:a%2Fb@127.0.0.1:1/0{query}").connection_for_write()
    assert (connection.ssl, connection.password) == (expected, "a/b")


@pytest.mark.parametrize("password", ["hidden/word", "12/hidden", "hidden?word", "12#hidden"])
def test_a_password_that_breaks_the_address_is_not_printed(password):
    with pytest.raises(SetupError, match="%2F") as refused:
        celery_app(f"redis://:{password}@127.0.0.1:1/0")
    assert "hidden" not in str(refused.value)
    assert refused.value.__context__ is None


@pytest.mark.skipif(not (shutil.which("redis-server") and shutil.which("openssl")), reason="needs Redis and OpenSSL")
def test_a_broker_with_tls_is_used_only_under_a_trusted_certificate_for_its_name(tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "certificate.pem", free_port()
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate]
    subprocess.run([*make, "-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"], check=True)
    tls = ["--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no"]
    server = Redis(tmp_path, *tls).start()
    try:
        assert Broker(f"rediss://127.0.0.1:{port}/0?ssl_ca_certs={certificate}").depth("quick") == 0
        for url in (f"rediss://127.0.0.1:{port}/0", f"rediss://localhost:{port}/0?ssl_ca_certs={certificate}"):
            with pytest.raises(BrokerUnavailable, match="certificate verify failed"):
                Broker(url).depth("quick")
    finally:
        server.stop()
