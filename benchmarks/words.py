"""A penalty for each word of 20 Newsgroups, on the papers' split, with the defaults."""

from __future__ import annotations

from functools import partial

import tables
from harness import parse, print_row, test_loss, timed
from sklearn.linear_model import LogisticRegression

from skbilevel import BilevelSearchCV

if __name__ == "__main__":
    X, y, _ = tables.newsgroups(parse(__doc__, ()).data)
    train, test = (X[:5657], y[:5657]), (X[11_314:], y[11_314:])
    held_out = {"X_val": X[5657:11_314], "y_val": y[5657:11_314]}
    fits = {
        "one plain fit, C=1000": partial(
            LogisticRegression(C=1000, max_iter=1000).fit, *train
        )
    }
    for tune in ("penalty", "feature_penalty"):
        fits[tune] = partial(
            BilevelSearchCV(LogisticRegression(), tune).fit, *train, **held_out
        )
    print_row("", "test loss", "seconds")
    for name, fit in fits.items():
        seconds, model = timed(fit, 3, 25)
        print_row(name, f"{test_loss(model, *test):.4f}", f"{seconds:.1f}")
