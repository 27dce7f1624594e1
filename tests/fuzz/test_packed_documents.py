"""Stored pieces with bytes changed, lost or out of order give a document, or are called damaged."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.fuzzing import fuzzing
from tvpfit.spec.result import Ensemble
from tvpfit_store.packing import json_of, pack, unpack
from tvpfit_store.troubles import DocumentDamaged

SAMPLE = Ensemble(t=0, names=["a", "b"], members=np.ones((256, 2)).tolist(), mean=[0.5] * 512, covariance=[])
HEADER = struct.Struct("<BII")


def records_of(piece):
    while piece:
        kind, width, size = HEADER.unpack_from(piece)
        yield kind, width, piece[HEADER.size : HEADER.size + size]
        piece = piece[HEADER.size + size :]


def joined(records):
    return b"".join(HEADER.pack(kind, width, len(content)) + content for kind, width, content in records)


(WHOLE,) = pack(SAMPLE)
RECORDS = list(records_of(WHOLE))
STRANGE = st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 2, 3, 2**32 - 1]), st.binary(max_size=16))


@st.composite
def damaged(draw):
    records = list(RECORDS)
    for _ in range(draw(st.integers(0, 2))):
        place = draw(st.integers(0, len(records)))
        new = draw(st.lists(st.sampled_from(RECORDS) | STRANGE, max_size=1))
        records[place : place + draw(st.integers(0, 1))] = new
    piece = bytearray(joined(records))
    if draw(st.booleans()):
        # Near where a record starts, as the rest is mostly numbers.
        place = len(joined(records[: draw(st.integers(0, len(records)))])) + draw(st.integers(0, 40))
        piece[place : place + draw(st.sampled_from([0, 1, 8, 10_000]))] = draw(st.binary(max_size=8))
    return bytes(piece)


@fuzzing
@given(damaged())
def test_a_damaged_piece_gives_a_document_that_agrees_with_its_json_or_is_refused(piece):
    with suppress(DocumentDamaged):
        text = json_of(piece)
        document = unpack(Ensemble, [piece])
        assert document.model_dump(mode="json", include={"members", "mean"}, warnings="error") == {
            name: json.loads(text)[name] for name in ("members", "mean")
        }


@pytest.mark.parametrize(
    "piece", [WHOLE[:5], WHOLE[: len(joined(RECORDS[:2])) - 16], joined([(7, 0, bytes(8))])], ids=len
)
def test_a_record_that_is_cut_short_or_of_no_known_kind_is_not_sent_on(piece):
    with pytest.raises(DocumentDamaged):
        json_of(piece)
