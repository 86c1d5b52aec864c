"""Settings for the tests and the doctests. Subprocesses and notebooks inherit them."""

import gc
import os
from pathlib import Path

import pytest

# Most of the suite's time is XLA compiling, so compile each program only once. XLA's options stay
# as users have them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / "build/jax-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# Tracing makes many objects and few cycles, so frequent collections only cost time.
gc.set_threshold(100_000)

SLOWEST = (
    "notebooks",
    "manual",
    "traced",
    "derivatives",
    "transforms",
    "diagnose",
    "observability",
    "estimate",
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--gpu", action="store_true", help="run on the GPU, and fail if there is none")


def pytest_configure(config: pytest.Config) -> None:
    """The tests stay on the CPU unless they are told otherwise. On a GPU they take its memory only
    as they need it, since some of them start further processes."""
    import jax  # JAX reads the variables above as it is imported.

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["JAX_PLATFORMS"] = "" if config.getoption("gpu") else "cpu"
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
    if config.getoption("gpu") and jax.default_backend() != "gpu":
        raise pytest.UsageError("--gpu was given, but JAX finds no GPU.")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Start the slowest files first, so that the workers finish together."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in SLOWEST)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs() -> None:
    """Each compiled program takes some memory maps, and Linux allows a process 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax  # It must not be imported before the settings above are made.

        jax.clear_caches()
        gc.collect()
