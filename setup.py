"""Builds the compiled core. Everything else about the package is in pyproject.toml."""

import os
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("torch_oasis/_native/src")
# For development: warnings are errors, and a failed build fails the install.
STRICT = bool(os.environ.get("TORCH_OASIS_STRICT_BUILD"))

# Nothing here reorders arithmetic: the exponential depends on exact rounding.
FLAGS = ["-std=c++17", "-O3", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast"]
FLAGS += ["-fvisibility=hidden", "-pthread"]

core = Extension(
    "torch_oasis._native._core",
    sources=sorted(path.as_posix() for path in SOURCES.glob("*.cpp")),
    depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=FLAGS + (["-Wall", "-Wextra", "-Werror"] if STRICT else ["-g0"]),
    extra_link_args=["-pthread"],
    language="c++",
    py_limited_api=True,
    optional=not STRICT,  # with no compiler, torch does all the work
)

# Forced, since objects left in build/ may come from another compiler or other flags.
options = {"build_ext": {"force": True}, "bdist_wheel": {"py_limited_api": "cp311"}}
if sysconfig.get_config_var("Py_GIL_DISABLED"):  # free-threaded Pythons have no limited API
    setup()
else:
    setup(ext_modules=[core], options=options)
