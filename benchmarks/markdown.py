"""What the generated pages of the manual share."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxcse.kkt import native


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], align: str = "--:") -> str:
    """`align` is that of every column but the first."""
    rule = ["---", *[align] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, rule, *rows])


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    flags = f", `XLA_FLAGS={os.environ['XLA_FLAGS']}`" if os.environ.get("XLA_FLAGS") else ""
    return (
        f"{processor} ({os.cpu_count()} cores), with JAX {jax.__version__} and the "
        f"{native.chosen_path()} kernel{flags}"
    )
