import pytest
from sqlalchemy import select

from tvpfit_store.keys import KeyStore
from tvpfit_store.schema import api_keys
from tvpfit_store.settings import SetupError


def test_a_key_works_until_it_is_revoked_or_replaced(database):
    keys = KeyStore(database)
    assert not keys.required()
    first = keys.create("lab")
    assert (keys.owner_of(first), keys.owner_of(first + "x")) == ("lab", None)
    second = keys.rotate("lab")
    assert (keys.owner_of(first), keys.owner_of(second)) == (None, "lab")
    keys.revoke("lab")
    assert keys.owner_of(second) is None
    assert keys.required()


def test_what_is_stored_is_no_key(database):
    keys = KeyStore(database)
    key = keys.create("lab")
    with database.transaction() as connection:
        row = connection.execute(select(api_keys)).one()
    assert key.removeprefix("tvp_") not in repr(row)
    assert keys.owner_of(row.digest) is None


def test_a_name_cannot_be_empty_or_be_taken_over(database):
    keys = KeyStore(database)
    keys.create("lab")
    keys.revoke("lab")
    for name in ("lab", "", "two\nlines"):
        with pytest.raises(SetupError):
            keys.create(name)
    with pytest.raises(SetupError, match="No key is named 'lba'"):
        keys.revoke("lba")
