"""Data hyper-cleaning on Fashion-MNIST (Chen, Ma and Zhang 7.1; Li 6.2).

There are 20,000 training rows with half the labels redrawn, and C is 0.1.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from figure import panels, save
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from skbilevel import AGD, AID, F2BA, ITD, BilevelSearchCV

# As in the papers, every inner loop has ten steps.
BACKENDS = {
    "AID": AID(inner=AGD(n_steps=10), cg_steps=10),
    "F2BA": F2BA(inner=AGD(n_steps=10)),
    "ITD": ITD(inner_steps=10),
}

if __name__ == "__main__":
    import labels
    import tables
    from harness import parse, print_row

    arguments = parse(__doc__, ("table", "figure"))
    images, truth, _ = tables.fashion(arguments.data)
    rng, X, test = (
        np.random.default_rng(0),
        images[:20_000],
        (images[60_000:], truth[60_000:]),
    )
    y = np.where(
        rng.random(len(X)) < 0.5, rng.integers(10, size=len(X)), truth[:20_000]
    )
    right, model = y == truth[:20_000], labels.MODEL

    def trusted(count: int) -> dict[str, Any]:
        """Return the first `count` rows after the training rows."""
        return {"X_val": images[20_000:][:count], "y_val": truth[20_000:][:count]}

    def report(name: str, fit: Any, *data: Any, **options: Any) -> None:
        """Print the accuracy, the AUC and the seconds of one contender."""
        began, fitted = time.perf_counter(), fit(*data, **options)
        seconds = time.perf_counter() - began
        fitted, quality = fitted[:2] if isinstance(fitted, tuple) else (fitted, None)
        quality = getattr(fitted, "label_quality_", quality)
        auc = "" if quality is None else f"{roc_auc_score(right, quality):.3f}"
        print_row(name, f"{fitted.score(*test):.4f}", auc, f"{seconds:.1f}")

    if "table" in arguments.tables:
        print_row("", "test accuracy", "AUC", "seconds")
        report("no cleaning", clone(model).fit, X, y)
        report("oracle", clone(model).fit, X[right], y[right])
        report("cleanlab", labels.cleanlab, model, X, y, 0)
        report("ours", BilevelSearchCV(model, "sample_weight").fit, X, y)
        for count in (50, 500, 5000):
            report(f"{count} trusted alone", clone(model).fit, *trusted(count).values())
            for name, max_iter in {"our start": 0, "ours": None}.items():
                search = BilevelSearchCV(model, "sample_weight", max_iter=max_iter)
                report(f"{count}: {name}", search.fit, X, y, **trusted(count))
    if "figure" in arguments.tables:
        by_calls, by_time = panels(1, 2)
        for name, backend in BACKENDS.items():
            search = BilevelSearchCV(
                model, "sample_weight", backend=backend, refit=False
            )
            history = search.fit(X, y, **trusted(5000)).result_.history
            by_calls.plot(history["oracle_calls"], history["fun"], label=name)
            by_time.plot(history["time"], history["fun"])
            loss, seconds = history["fun"][-1], history["time"][-1]
            print(f"{name}: held-out loss {loss:.3f} in {seconds:.0f} s")
        by_calls.set(xlabel="oracle calls", ylabel="held-out log loss")
        by_time.set(xlabel="seconds")
        save("hyper_cleaning")
