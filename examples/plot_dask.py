"""
On a Dask cluster
=================

Does a search give the same model when its rows are spread over workers, and how much
has to travel? The digits are sorted by label here, so no chunk has all the classes.
"""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from distributed import Client
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from skbilevel import BilevelSearchCV
from skbilevel.plot import ConvergenceDisplay

X, y = load_digits(return_X_y=True)
order = np.argsort(y, kind="stable")
X, y = X[order] / 16, y[order]
in_memory = BilevelSearchCV(LogisticRegression(), backend="f2ba").fit(X, y)

# %%
# These workers are threads of this process. For a real cluster, give ``Client`` the
# address of its scheduler, and read the chunks from files.
local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp"}
with Client(n_workers=2, dashboard_address=None, **local):
    rows, labels = da.from_array(X, chunks=(450, 64)), da.from_array(y, chunks=450)
    sharded = BilevelSearchCV(LogisticRegression(), backend="f2ba").fit(rows, labels)
    accuracy = (sharded.predict(rows) == labels).mean().compute()

print("In memory:", in_memory.best_params_)
print("Sharded:  ", sharded.best_params_, f"with a training accuracy of {accuracy:.3f}")
print(sharded.traffic_)

# %%
# The traffic depends on the size of the model, and not on the number of rows.
display = ConvergenceDisplay.from_estimator(in_memory, name="in memory", linewidth=4)
ConvergenceDisplay.from_estimator(sharded, name="sharded", spread=False, ax=display.ax_)
plt.show()
