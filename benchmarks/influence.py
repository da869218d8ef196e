"""The time of sample_influence on a held-out set, in plain fits of scikit-learn's.

The plain fit takes the faster of its solvers, at their usual tolerance. The error is
the greatest gap to central differences in five rows, over the greatest influence.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import tables
from harness import geometric_mean, parse, print_row, test_loss, timed
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import train_test_split

from skbilevel import sample_influence

TABLES = ("spambase", "Caravan", "magic", "australian", "digits", "satimage", "ames")
STEP = 0.01


def measure(table: tables.Table) -> tuple[float, float]:
    """Return the ratio of the times, and the error."""
    X, X_val, y, y_val = train_test_split(table.X, table.y, random_state=0)
    models, exact = [Ridge()], Ridge()
    if table.is_classification:
        solvers = "lbfgs", "newton-cholesky"
        models = [LogisticRegression(solver=each, max_iter=1000) for each in solvers]
        exact = clone(models[1]).set_params(tol=1e-12)
    plain = min(timed(partial(model.fit, X, y), 5, 3)[0] for model in models)
    own = partial(sample_influence, exact, X, y, X_val=X_val, y_val=y_val)
    seconds, found = timed(own, 5, 3)
    errors = []
    for row in np.argsort(np.abs(found))[[-1, -2, -3, len(y) // 2, 0]]:
        move = STEP * (np.arange(len(y)) == row)
        up, down = (
            test_loss(exact.fit(X, y, w), X_val, y_val) for w in (1 + move, 1 - move)
        )
        errors.append(abs((up - down) / (2 * STEP) - found[row]))
    return seconds / plain, max(errors) / np.abs(found).max()


if __name__ == "__main__":
    arguments, rows = parse(__doc__, TABLES), []
    print_row("", "plain fits", "error")
    for name in arguments.tables:
        rows.append(measure(tables.load(name, arguments.data).standardised()))
        print_row(name, f"{rows[-1][0]:.2f}", f"{rows[-1][1]:.1e}")
    print_row("mean", f"{geometric_mean([row[0] for row in rows]):.2f}")
