import os

# On small matrices, BLAS threads only fight with the other test processes. NumPy reads these on import.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
