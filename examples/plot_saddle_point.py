"""
Escaping a saddle point
=======================

Which one pattern, times a strength for each image, best describes the digits? The
pattern is the upper variable and the strengths are the inner one. An empty pattern is
the natural start, but it is a saddle point: the hypergradient there is exactly zero.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from skbilevel import BilevelProblem, minimize

images = load_digits().data
images = images - images.mean(axis=0)
images /= np.linalg.norm(images)
PENALTY = 0.02


def error(pattern, strengths):
    """Return half the squared error and penalties, with its two gradients."""
    residual = np.outer(strengths, pattern) - images
    value = np.sum(residual**2) + PENALTY * (pattern @ pattern + strengths @ strengths)
    in_pattern = strengths @ residual + PENALTY * pattern
    return value / 2, in_pattern, residual @ pattern + PENALTY * strengths


problem = BilevelProblem(upper=error, lower=error)
start = np.zeros(64), np.zeros(len(images))

# %%
# With no escape the run ends where it began. With either, it finds the first principal
# component, which is the known answer.
component = PCA(1).fit(images).components_[0]
figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, escape in zip(axes, (None, "perturb", "neon"), strict=True):
    result = minimize(problem, *start, escape=escape, random_state=0)
    cosine = abs(result.x @ component) / (np.linalg.norm(result.x) or 1)
    print(f"escape={escape!s:8} error {result.fun:.4f}, cosine with PCA {cosine:.4f}")
    ax.imshow(result.x.reshape(8, 8), cmap="RdBu", vmin=-0.25, vmax=0.25)
    ax.set(title=f"escape={escape!r}", xticks=[], yticks=[])
plt.show()
