"""A client for a tvpfit service. The names in `__all__` are the public interface.

with Client("http://127.0.0.1:8000") as client:
    result = client.result(client.submit(request, "run.csv"))
"""

from tvpfit_client.client import Client
from tvpfit_client.records import Batch, Job
from tvpfit_client.transport import ServiceError

__all__ = ["Batch", "Client", "Job", "ServiceError"]
