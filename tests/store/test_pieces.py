"""Documents of any size: the same JSON, in bounded steps, and nothing left behind."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic_core import to_json
from sqlalchemy import event, func, select, update

import tvpfit
from tests.support.jobs import paper_request
from tvpfit.spec.result import Ensemble, Result
from tvpfit_store import packing
from tvpfit_store.documents import Documents
from tvpfit_store.packing import PIECE_BYTES
from tvpfit_store.pieces import Staging, collect
from tvpfit_store.records import JobGone, NewBatch, NewJob, Sender
from tvpfit_store.schema import chains, documents, pieces
from tvpfit_store.troubles import DatabaseUnavailable

LAB = Sender("lab", 1_000)


def ensemble(members, width, seed=0, **more):
    sample = np.random.default_rng(seed).standard_normal((members, width)) * 10.0 ** np.linspace(-300, 300, width)
    sample[:1] = np.round(sample[:1]) * -1
    names = [f'[1.5] "é {index}"' for index in range(width)]
    return Ensemble(t=0, names=names, members=sample.tolist(), mean=sample[0].tolist(), covariance=[], **more)


def count(store, table):
    with store.database.transaction() as connection:
        return connection.scalar(select(func.count()).select_from(table))


def claimed(store):
    job, _ = store.submit(LAB, NewJob(b"{}", "quick"))
    return job, store.claim("quick", 60)


def outputs(sample):
    return {"result": b"{}", "history": b"{}", "ensemble": sample, "checkpoint": bytes(range(256)) * 4_000}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 300), st.sampled_from([1, 2, 7, 511, 512, 700]), st.integers(0, 3))
def test_packing_changes_no_byte_of_the_json(members, width, runs):
    document = ensemble(members, width, runs={str(run): ensemble(60, 9 + run, run) for run in range(runs)})
    if isinstance(packed := packing.pack(document), bytes):
        assert (packed, members * width < 512) == (to_json(document), True)
        return
    packed = list(packed)
    assert max(map(len, packed)) <= PIECE_BYTES
    assert b"".join(map(packing.json_of, packed)) == to_json(document)
    assert packing.unpack(Ensemble, packed) == document


def test_a_result_keeps_whole_numbers_and_gaps_where_it_may_hold_anything():
    result = tvpfit.estimate(paper_request(grid={"start": 0, "stop": 60, "step": 0.001}))
    result.provenance.choices |= {"a": [1.5, 2] * 600, "b": [0.5, None] * 600, "c": [[0.5] * 600, [0.5]], "d": [[]]}
    packed = list(packing.pack(result))
    assert b"".join(map(packing.json_of, packed)) == to_json(result)
    assert to_json(packing.unpack(Result, packed)) == to_json(result)
    assert sum(map(len, packed)) < len(to_json(result)) / 2


def test_no_transaction_carries_more_than_a_few_pieces(store):
    (job, claim), sample, carried = claimed(store), ensemble(20_000, 60), [0]

    def note(connection, cursor, statement, parameters, context, many):
        carried[-1] += sum(len(row.get("content", b"")) for row in context.compiled_parameters)

    event.listen(store.database.engine, "before_cursor_execute", note)
    event.listen(store.database.engine, "commit", lambda _: carried.append(0))
    assert store.succeed(claim, outputs(sample))
    assert sum(carried) > 9e6
    assert max(carried) <= 9 * PIECE_BYTES
    stored = Documents(store.database).get(job.id, "ensemble")
    assert max(map(len, stored.stream())) < 4 * PIECE_BYTES
    assert stored.whole() == to_json(sample)


def test_a_job_is_cancelled_while_its_pieces_are_written_and_leaves_none(store, monkeypatch):
    (job, claim), commit = claimed(store), Staging._commit
    monkeypatch.setattr(Staging, "_commit", lambda staging: (commit(staging), store.cancel("lab", job.id)))
    assert not store.succeed(claim, outputs(ensemble(10_000, 60)))
    assert [count(store, table) for table in (documents, chains, pieces)] == [1, 0, 0]


def test_a_child_shares_its_parents_pieces_until_both_are_gone(store):
    (parent, claim), sample = claimed(store), ensemble(10_000, 60)
    store.succeed(claim, outputs(sample))
    before = count(store, pieces)
    child, _ = store.submit(LAB, NewJob(b"{}", "quick", "predict"), parent.id)
    store.delete("lab", parent.id)
    assert count(store, pieces) == before
    assert Documents(store.database).get(child.id, "ensemble").load(Ensemble) == sample
    next(download := Documents(store.database).get(child.id, "ensemble").stream())
    store.delete("lab", child.id)
    assert count(store, pieces) == count(store, chains) == 0
    with pytest.raises(JobGone):
        next(download)


def test_a_silent_writers_pieces_are_collected_and_it_cannot_use_them_later(store):
    job, _ = claimed(store)
    (staging := Staging(store.database)).write([bytes(3 * PIECE_BYTES)])
    collect(store.database)
    assert count(store, pieces) == 3
    with store.database.transaction() as connection:
        connection.execute(update(chains).values(written_at=0))
    collect(store.database)
    assert count(store, pieces) == 0
    with pytest.raises(DatabaseUnavailable), store.database.transaction() as connection:
        staging.add_documents(connection, [(job.id, "result")])


def test_the_requests_of_a_large_batch_come_back_each_to_its_job(store):
    requests = [json.dumps([number] * 30_000).encode() for number in range(60)]
    batch, _ = store.submit_batch(LAB, NewBatch([NewJob(request, "quick") for request in requests]))
    assert [Documents(store.database).get(job.id, "request").whole() for job in store.jobs_of(batch.id)] == requests
    store.delete_batch("lab", batch.id)
    assert count(store, documents) == count(store, pieces) == 0
