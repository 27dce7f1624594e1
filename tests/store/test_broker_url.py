"""What the broker's address comes to. No connection is made."""

import ssl

import pytest

from tvpfit_store.broker import celery_app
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
