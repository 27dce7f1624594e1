"""Run each from the project's root, as `python -m benchmarks.NAME`."""

import os

# Before NumPy or JAX loads: every contender gets one thread.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
