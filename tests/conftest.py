import os

# The matrices are small, and test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("RISHIL_HURRY", "1")  # tests/sim/test_pace.py asks for the emulators' real pace

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
