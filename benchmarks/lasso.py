"""A tuned lasso beside LassoLarsCV's exact path, on the draws of hostile.py.

An excess is our cross-validated loss over the least on that path, less one.
"""

from __future__ import annotations

import hostile
import numpy as np
from harness import parse, print_row

if __name__ == "__main__":
    arguments = parse(__doc__, [], draws=4000, first=10_000)
    seeds = range(arguments.first, arguments.first + arguments.draws)
    excesses: dict[str, list[float]] = {"all": []}
    for table in map(hostile.draw, seeds):
        excess = -hostile.search(table).best_score_ / hostile.exact_loss(table) - 1
        for trait in ("all", *table.traits):
            excesses.setdefault(trait, []).append(excess)
    print_row("", "draws", "within 0.1%", "within 1%", "worst excess")
    for trait, values in excesses.items():
        shares = (f"{np.mean(np.array(values) <= limit):.2%}" for limit in (1e-3, 1e-2))
        print_row(trait, len(values), *shares, f"{max(values):.2%}")
