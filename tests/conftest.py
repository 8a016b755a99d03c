import os

# The matrices are small, so BLAS threads only contend with the worker and device processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
