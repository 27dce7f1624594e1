"""Puts right what failures leave behind. Every worker sweeps, and they need no leader."""

import time
from contextlib import suppress

from tvpfit_store.broker import Broker, BrokerUnavailable
from tvpfit_store.jobs import WORKER_LOST, JobStore
from tvpfit_store.lanes import LANES
from tvpfit_store.logs import log, log_crash, warn
from tvpfit_store.pieces import collect
from tvpfit_store.settings import Settings
from tvpfit_store.troubles import DatabaseFull, DatabaseUnavailable

# Every sweeper may send so many at once, though one would do.
_MOST_TICKETS = 1_000
# So a lapsed lease is noticed within an eighth of its length.
_SWEEPS_A_LEASE = 8
# Nobody could renew while the database was away, so live workers first get so many sweeps' time to do so.
_SWEEPS_OF_GRACE = 3


class Sweeper:
    def __init__(self, settings: Settings, store: JobStore, broker: Broker) -> None:
        self.store = store
        self.broker = broker
        self.retention_days = settings.retention_days
        self.period = settings.lease_seconds / _SWEEPS_A_LEASE
        self.good_sweeps = 0

    def run_forever(self) -> None:
        while True:
            try:
                self.sweep()
            except Exception:
                log_crash("sweep crashed")
            time.sleep(self.period)

    def sweep(self) -> None:
        try:
            self.store.database.check_takes_changes()
            self._delete_old()
            self._resend()
            if self.good_sweeps >= _SWEEPS_OF_GRACE:
                self._expire_leases()
            self.good_sweeps += 1
            collect(self.store.database)
            if disk := self.store.database.disk:
                disk.keep_reserve()
        except DatabaseUnavailable as error:
            if self.good_sweeps:
                warn("the database is unavailable", cause=error.code, error=str(error))
            self.good_sweeps = 0

    def _delete_old(self) -> None:
        if self.retention_days and (count := self.store.delete_ended(self.retention_days * 86_400)):
            log("old jobs deleted", count=count)

    def _resend(self) -> None:
        with suppress(BrokerUnavailable, DatabaseFull):
            for lane in LANES:
                tickets = self.broker.depth(lane)
                waiting = self.store.waiting(lane, self.period)
                missing = min(waiting - tickets, _MOST_TICKETS)
                if missing > 0:
                    # Or workers would take them only to find that they can start nothing.
                    self.store.database.check_writable()
                    for _ in range(missing):
                        self.broker.publish(lane)
                    log("tickets sent again", lane=lane, count=missing)

    def _expire_leases(self) -> None:
        requeued, failed = self.store.expire_leases()
        for job_id in failed:
            warn("job failed", job_id=job_id, code=WORKER_LOST.code)
        for job_id, _ in requeued:
            warn("job queued again, as its lease ran out", job_id=job_id)
        with suppress(BrokerUnavailable):
            for _, lane in requeued:
                self.broker.publish(lane)
