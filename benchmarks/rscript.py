"""Runs a peer in R on one thread, with its input and output in CSV files."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd


@cache
def has_package(package: str) -> bool:
    """Tell whether R has a package, and say so if not."""
    command = ["Rscript", "-e", f"library({package})"]
    if (
        shutil.which("Rscript")
        and not subprocess.run(command, capture_output=True).returncode
    ):
        return True
    print(f"R or its package {package} is missing, so that peer is left out.")
    return False


def run(script: str, *arguments: str, **frames: pd.DataFrame) -> pd.DataFrame:
    """Run a script of this folder on ``<name>.csv``, and return its ``result.csv``."""
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(
            ["Rscript", str(Path(__file__).resolve().with_name(script)), *arguments],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            check=True,
        )
        return pd.read_csv(Path(folder, "result.csv"))
