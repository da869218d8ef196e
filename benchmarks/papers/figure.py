"""Saves the figures of the papers' experiments."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

BENCHMARKS = Path(__file__).resolve().parent.parent
# These scripts share the tables and the harness of the folder above.
sys.path.append(str(BENCHMARKS))


def panels(rows: int, columns: int) -> Any:
    """Return the axes of a new figure."""
    plt.switch_backend("agg")
    size = (4.5 * columns, 3.4 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained")[1]


def save(name: str) -> None:
    """Write the current figure to benchmarks/output, with a legend."""
    path = BENCHMARKS / "output" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    plt.gcf().axes[0].legend(fontsize="small")
    plt.savefig(path, dpi=90)
    print(f"Wrote {path.relative_to(BENCHMARKS.parent)}")
