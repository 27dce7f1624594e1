import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from sqlalchemy import event, select, update
from sqlalchemy.exc import IntegrityError

from tvpfit_store.documents import Documents
from tvpfit_store.records import Failure, Idempotency, IdempotencyConflict, JobGone, NewBatch, NewJob, QueueFull, Sender
from tvpfit_store.schema import batches, documents, jobs, webhook_holds
from tvpfit_store.statistics import backlog, totals
from tvpfit_store.webhooks import WebhookStore

OUTPUTS = {"result": b"result", "history": b"history", "ensemble": b"ensemble", "checkpoint": b"\0\xff"}
LAPSED = -1


def add(store, owner="lab", lane="quick", kind="fit", label=None, most_queued=100, parent=None, **options):
    return store.submit(Sender(owner, most_queued, **options), NewJob(b"{}", lane, kind, label), parent)[0]


def add_batch(store, size, owner="lab", lane="quick", most_queued=100, **options):
    new = NewBatch([NewJob(b"{}", lane, label=f"{owner} {number}") for number in range(size)])
    return store.submit_batch(Sender(owner, most_queued, **options), new)[0]


def succeeded(store, **options):
    job = add(store, lane="long", **options)
    assert store.succeed(store.claim("long", 60), OUTPUTS)
    return job


def document(store, job, name):
    return Documents(store.database).get(job.id, name).whole()


def at_once(action, times=8):
    with ThreadPoolExecutor(times) as pool:
        return list(pool.map(lambda _: action(), range(times)))


def stored_names(store, job):
    with store.database.transaction() as connection:
        return set(connection.scalars(select(documents.c.name).where(documents.c.job_id == job.id)))


def set_columns(store, job, **values):
    with store.database.transaction() as connection:
        connection.execute(update(jobs).where(jobs.c.id == job.id).values(**values))


def test_of_many_claims_one_wins(store):
    job = add(store)
    assert sum(claim is not None for claim in at_once(lambda: store.claim("quick", 60))) == 1
    assert store.get("lab", job.id).attempts == 1


def test_a_claim_that_was_taken_over_changes_nothing(store):
    job = add(store)
    stale = store.claim("quick", LAPSED)
    assert store.expire_leases() == ([(job.id, "quick")], [])
    fresh = store.claim("quick", 60)
    assert not store.renew(stale, 60, 0.5)
    assert not store.succeed(stale, {"result": b"stale"})
    assert not store.fail(stale, Failure("stale", "stale"))
    assert not store.hand_back(stale, "quick")
    assert store.succeed(fresh, {"result": b"fresh"})
    assert not store.succeed(fresh, {"result": b"again"})
    assert document(store, job, "result") == b"fresh"
    assert [(total.status, total.jobs) for total in totals(store.database)] == [("succeeded", 1)]


def test_a_renewed_lease_is_left_alone(store):
    job = add(store)
    assert store.renew(store.claim("quick", LAPSED), 60, 0.25)
    assert store.expire_leases() == ([], [])
    assert store.get("lab", job.id).progress == 0.25


def test_the_third_lapsed_lease_fails_the_job_once_however_many_sweep(store):
    job = add(store)
    for expected in ["queued", "queued", "failed"]:
        store.claim("quick", LAPSED)
        assert sum(len(requeued + failed) for requeued, failed in at_once(store.expire_leases)) == 1
        assert store.get("lab", job.id).status == expected
    assert store.get("lab", job.id).error.code == "worker_lost"


def test_handing_back_spends_no_attempt(store):
    job = add(store)
    assert store.hand_back(store.claim("quick", 60), "medium")
    job = store.get("lab", job.id)
    assert (job.status, job.attempts, job.lane, job.started_at) == ("queued", 0, "medium", None)


def test_cancelling_ends_a_job_that_is_under_way_and_no_other(store):
    running, queued, done = add(store), add(store), succeeded(store)
    claim = store.claim("quick", 60)
    for job in (queued, running, done):
        store.cancel("lab", job.id)
    assert store.claim("quick", 60) is None
    assert not store.succeed(claim, OUTPUTS)
    assert [store.get("lab", job.id).status for job in (queued, running, done)] == ["cancelled"] * 2 + ["succeeded"]


def test_another_owner_can_do_nothing_with_a_job(store):
    job = add(store)
    store.cancel("other", job.id)
    store.delete("other", job.id)
    assert store.get("other", job.id) is None
    assert store.page("other", limit=5) == ([], None)
    assert store.get("lab", job.id).status == "queued"


def test_only_jobs_that_have_waited_count_as_missing_their_tickets(store):
    waiting = [add(store) for _ in range(5)]
    set_columns(store, add(store, lane="long"), sent_at=0)
    assert store.waiting("quick", 60) == 0
    for job in waiting[:2]:
        set_columns(store, job, sent_at=0)
    assert store.waiting("quick", 60) == 2


def test_concurrent_repeats_make_one_job(store):
    def repeat():
        return store.submit(Sender("lab", 1, idempotency=Idempotency("key", "body")), NewJob(b"{}", "quick"))

    replies = at_once(repeat)
    assert len({job.id for job, _ in replies}) == sum(is_new for _, is_new in replies) == 1
    with pytest.raises(IdempotencyConflict):
        add(store, idempotency=Idempotency("key", "another body"))
    assert add(store, owner="other", idempotency=Idempotency("key", "another body")).id != replies[0][0].id


def test_the_queue_limit_holds_for_each_owner_under_concurrent_submissions(store):
    def accepted():
        try:
            return bool(add(store, most_queued=3))
        except QueueFull:
            return False

    assert sum(at_once(accepted, times=10)) == len(store.page("lab", limit=20)[0]) == 3
    with pytest.raises(QueueFull):
        store.check_room(Sender("lab", 3))
    assert add(store, owner="other", most_queued=3).status == "queued"


def test_children_keep_what_they_need_of_a_deleted_parent(store):
    parent = succeeded(store)
    predicted, continued = (add(store, kind=kind, parent=parent.id) for kind in ("predict", "continue"))
    assert store.page("lab", limit=9, parent=parent.id)[0] == [continued, predicted]
    store.delete("lab", parent.id)
    assert stored_names(store, parent) == set()
    assert document(store, continued, "parent_checkpoint") == OUTPUTS["checkpoint"]
    assert store.succeed(store.claim("quick", 60), {"result": b"predicted"})
    assert stored_names(store, predicted) == {"request", *OUTPUTS}
    with pytest.raises(JobGone):
        add(store, kind="continue", parent=parent.id)
    assert len(store.page("lab", limit=9)[0]) == 2


def test_pages_hold_each_job_once_while_jobs_come_and_go(store):
    ids = [add(store).id for _ in range(6)][::-1]
    first, cursor = store.page("lab", limit=3)
    add(store)
    store.delete("lab", cursor)
    second, cursor = store.page("lab", limit=3, cursor=cursor)
    assert ([job.id for job in first + second], cursor) == (ids, None)


def test_filters_are_exact(store):
    odd = add(store, label="50%' OR 1=1 --")
    set_columns(store, done := succeeded(store, label="50"), created_at=1_000)
    time, tick = store.get("lab", done.id).created_at, timedelta(microseconds=1)

    def found(**filters):
        return [job.id for job in store.page("lab", limit=9, **filters)[0]]

    assert found(label=odd.label) == found(status="queued") == found(created_after=time) == [odd.id]
    assert found(label="50%") == found(created_before=time) == []
    assert found(created_after=time - tick, created_before=time + tick) == [done.id]


def test_listing_and_status_never_read_documents(store):
    job, statements = succeeded(store), []
    event.listen(store.database.engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
    store.page("lab", limit=5)
    store.get("lab", job.id)
    assert len(statements) == 2
    assert not any("documents" in statement for statement in statements)


def test_retention_removes_only_old_ended_jobs_and_totals_do_not_fall(store):
    old, recent, waiting = succeeded(store), succeeded(store), add(store)
    set_columns(store, old, finished_at=0)
    set_columns(store, waiting, created_at=0)
    assert store.delete_ended(older_than_seconds=3600) == 1
    assert {job.id for job in store.page("lab", limit=9)[0]} == {recent.id, waiting.id}
    assert stored_names(store, old) == set()
    assert sum(total.jobs for total in totals(store.database)) == 2
    assert [row[:3] for row in backlog(store.database)] == [("queued", "quick", 1)]


@pytest.mark.parametrize(
    "values", [{"status": "running"}, {"status": "succeeded"}, {"status": "failed", "finished_at": 1}]
)
def test_the_database_refuses_a_state_that_makes_no_sense(store, values):
    with pytest.raises(IntegrityError):
        set_columns(store, add(store), **values)


def next_labels(store, count, lane="quick"):
    claims = [store.claim(lane, 60) for _ in range(count)]
    with store.database.transaction() as connection:
        return [connection.scalar(select(jobs.c.label).where(jobs.c.id == claim.job_id)) for claim in claims]


def test_keys_take_turns_however_many_jobs_each_has_queued(store):
    add_batch(store, 20, "a")
    assert next_labels(store, 5) == ["a 0", "a 1", "a 2", "a 3", "a 4"]
    add_batch(store, 2, "b")
    for number in range(3):
        add(store, "c", label=f"c {number}")
    assert next_labels(store, 10) == ["a 5", "b 0", "c 0", "a 6", "b 1", "c 1", "a 7", "c 2", "a 8", "a 9"]
    add(store, "a", label="a's single job")
    assert next_labels(store, 3) == ["a 10", "a's single job", "a 11"]


def test_jobs_that_change_lanes_take_turns_there(store):
    add_batch(store, 4, "a")
    for _ in range(4):
        store.hand_back(store.claim("quick", 60), "medium")
    add(store, "b", "medium", label="b")
    assert next_labels(store, 3, "medium") == ["a 0", "b", "a 1"]


def test_a_slow_job_is_not_in_the_way_of_its_own_batch(store):
    add_batch(store, 3)
    claim = store.claim("quick", 60)
    assert not store.holds_up_others(claim, 0)
    add(store)
    assert store.holds_up_others(claim, 0)


def test_a_batch_is_queued_whole_or_not_at_all_and_once(store):
    with pytest.raises(QueueFull):
        add_batch(store, 4, most_queued=3)
    assert store.page("lab", limit=9)[0] == store.batch_page("lab", limit=9)[0] == []
    repeats = at_once(lambda: add_batch(store, 3, most_queued=3, idempotency=Idempotency("key", "body")).id)
    assert (len(set(repeats)), len(store.page("lab", limit=9)[0])) == (1, 3)


def test_a_batch_has_the_status_of_its_jobs_and_goes_with_the_last(store):
    batch = add_batch(store, 2, idempotency=Idempotency("key", "body"))

    def state():
        now = store.batch("lab", batch.id)
        return now.status, now.progress, batch.id in store.under_way([batch.id])

    assert (state(), store.batch("other", batch.id)) == (("queued", 0, True), None)
    store.succeed(store.claim("quick", 60), OUTPUTS)
    assert state() == ("running", 0.5, True)
    store.fail(store.claim("quick", 60), Failure("diverged", "why"))
    assert state() == ("failed", 1, False)
    assert store.delete_ended(older_than_seconds=-60) == 2
    assert store.batch("lab", batch.id) is None
    assert add_batch(store, 1, idempotency=Idempotency("key", "another body")).id != batch.id


def test_a_key_adopts_only_the_jobs_of_no_key_even_if_an_idempotency_key_clashes(store):
    clashing = Idempotency("key", "body")
    own, old, other = (add(store, owner, idempotency=clashing) for owner in ("lab", "", "other"))
    batch = add_batch(store, 2, "")
    assert store.adopt("lab") == 3
    assert [store.get("lab", job.id) is not None for job in (own, old, other)] == [True, True, False]
    assert (store.batch("lab", batch.id).size, store.repeated("lab", clashing).id) == (2, own.id)


def test_retention_leaves_a_batch_whole_until_its_last_job_is_old(store):
    batch = add_batch(store, 2)
    first, second = store.jobs_of(batch.id)
    store.fail(store.claim("quick", 60), Failure("diverged", "why"))
    set_columns(store, first, finished_at=0)
    assert store.delete_ended(3600) == 0
    store.succeed(store.claim("quick", 60), OUTPUTS)
    assert (store.delete_ended(3600), store.batch("lab", batch.id).status) == (0, "failed")
    set_columns(store, second, finished_at=0)
    assert (store.delete_ended(3600), store.batch("lab", batch.id)) == (2, None)


def test_a_batch_that_is_half_deleted_has_not_succeeded_and_owes_no_message(store, monkeypatch):
    batch, seen = add_batch(store, 4, webhook="http://lims.example/"), []
    store.fail(store.claim("quick", 60), Failure("diverged", "why"))
    store.claim("quick", 60)
    for _ in range(2):
        store.succeed(store.claim("quick", 60), OUTPUTS)
    monkeypatch.setattr("tvpfit_store.jobs._DELETED_AT_ONCE", 1)
    step = store._delete

    def watched(*arguments):
        left = store.batch("lab", batch.id)
        seen.append((left and left.status, WebhookStore(store.database).owed()))
        return step(*arguments)

    monkeypatch.setattr(store, "_delete", watched)
    store.delete_batch("lab", batch.id)
    assert seen == [("running", 0)] * 4 + [(None, 0)]


def test_a_batch_can_be_cancelled_and_deleted_from_all_sides_at_once(store):
    with ThreadPoolExecutor(2) as pool:
        for _ in range(8):
            batch = add_batch(store, 300, most_queued=300)
            for call in [pool.submit(change, "lab", batch.id) for change in (store.cancel_batch, store.delete_batch)]:
                call.result()
            list(pool.map(lambda job: store.delete("lab", job.id), store.jobs_of(add_batch(store, 2).id)))
    with store.database.transaction() as connection:
        assert connection.execute(select(batches)).all() == []


def test_messages_to_a_busy_receiver_leave_room_for_others(store):
    urls = ["http://a.example", "http://a.example?1", "http://a.example/2", "http://a.example:8/", "http://aXexample/"]
    for url in urls:
        store.cancel("lab", add(store, webhook=url).id)
    webhooks = WebhookStore(store.database)
    (first,) = webhooks.take(1, 60)
    assert [each.url for each in webhooks.take(9, 60, [first.receiver])] == urls[3:]
    assert [each.receiver for each in webhooks.take(9, 60)] == [first.receiver] * 2


def test_a_hold_on_an_address_concerns_only_its_owner_and_ends(store):
    # Past what an entry of Postgres's usual index holds.
    url = "http://a.example/" + random.Random(0).randbytes(2_000).hex()
    for owner in ("lab", "lab", "other"):
        store.cancel(owner, add(store, owner, webhook=url).id)
    batch = add_batch(store, 1, webhook=url)
    store.cancel_batch("lab", batch.id)
    webhooks = WebhookStore(store.database)
    (first,) = webhooks.take(1, 60)
    webhooks.put_off(first, 60, hold_seconds=60)
    assert [each.owner for each in webhooks.take(9, 60)] == ["other"]
    with store.database.transaction() as connection:
        connection.execute(update(webhook_holds).values(ends_at=0))
    assert [each.batch for each in webhooks.take(9, 60)] == [None, batch.id]
    assert not webhooks.is_gone("lab", url)
    webhooks.mark_gone(first)
    assert (webhooks.is_gone("lab", url), webhooks.is_gone("other", url)) == (True, False)
