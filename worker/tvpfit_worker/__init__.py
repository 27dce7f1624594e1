"""The Celery worker: claim a job, estimate, store the answer. Internal."""
