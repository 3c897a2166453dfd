"""What each side of a benchmark runs on, and whether that is fair."""

import ctypes
import os
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path

import scipy.linalg  # noqa: F401  loads SciPy's own BLAS, which scikit-learn uses too
import torch
from threadpoolctl import threadpool_info

from torch_oasis import _native
from torch_oasis._native.core import VARIABLE

# OpenBLAS's names for the kernels that use all of each kind of vector.
_FULL_KERNELS = {
    "AVX512": ("skylakex", "cooperlake", "sapphirerapids"),
    "AVX2": ("haswell", "zen", "skylakex", "cooperlake", "sapphirerapids"),
}
_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "NPY_DISABLE_CPU_FEATURES")


def description() -> str:
    """The machine, the versions, and the arithmetic that each side runs."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if "model name" in line)
    threads = torch.get_num_threads()
    machine = f"{next(names, platform.machine())}, {threads} thread{'s' * (threads > 1)}"
    packages = [f"{name} {version(name)}" for name in ("torch", "numpy", "scikit-learn")]
    theirs = {f"{each['internal_api']} {each.get('architecture', '')}".strip() for each in _blas()}
    own = "MKL" if torch.backends.mkl.is_available() else "its own BLAS"
    return (
        f"{machine}; {packages[0]} on {own}, {packages[1]} and {packages[2]} on "
        f"{' and '.join(sorted(theirs))}; {_native.describe()}"
    )


def handicaps() -> list[str]:
    """Whatever holds NumPy below what the processor offers."""
    found = [f"{name} is set" for name in _OVERRIDES if os.environ.get(name)]
    vectors = torch.backends.cpu.get_cpu_capability()
    for library in _blas():
        kernels = str(library.get("architecture")).lower()
        if library["internal_api"] == "openblas" and kernels not in _FULL_KERNELS.get(
            vectors, [kernels]
        ):
            found.append(f"OpenBLAS runs its {kernels} kernels on a processor with {vectors}")
        if library["num_threads"] < torch.get_num_threads():
            found.append(f"its BLAS has {library['num_threads']} threads, fewer than torch")
    return list(dict.fromkeys(found))


def _blas() -> list[dict]:
    """Those of NumPy and SciPy. SPAMS ships an older one, which nobody can change."""
    found = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return [each for each in found if "spams" not in each["filepath"]]


@contextmanager
def limited_to(path: str) -> Iterator[None]:
    """Use a narrower path for a while."""
    before = os.environ.get(VARIABLE, "")
    os.environ[VARIABLE] = path
    try:
        yield
    finally:
        os.environ[VARIABLE] = before


def peak_rate(dtype: torch.dtype) -> float:
    """The best rate of bare multiply-adds on torch's number of threads, in operations a second."""
    threads, rates = torch.get_num_threads(), []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(8):
            started = time.perf_counter()
            done = sum(pool.map(_multiply_adds(), [20_000_000] * threads))
            rates.append(done / (time.perf_counter() - started))
    return max(rates) * 8 / dtype.itemsize


@cache
def _multiply_adds() -> Callable[[int], float]:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("peak.cpp"), Path(folder, "peak.so")
        flags = ["-O2", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", library], check=True)
        function = ctypes.CDLL(str(library)).multiply_adds
    function.restype = ctypes.c_double
    function.argtypes = [ctypes.c_long, ctypes.c_double, ctypes.POINTER(ctypes.c_double)]
    return lambda steps: function(steps, 0.5, ctypes.c_double())
