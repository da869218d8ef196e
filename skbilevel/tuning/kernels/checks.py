"""What a search over a kernel model refuses."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import cast

from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.tuning.data.dataset import FitArguments
from skbilevel.tuning.model.kernels import KernelSpec

# libsvm needs little memory, but beyond this many rows each of its fits takes hours.
_MAX_SVM_ROWS = 100_000
# A kernel ridge holds this many matrices of all the rows at once.
_RIDGE_MATRICES = 3
# The memory of a machine that does not tell.
_USUAL_MEMORY = 2**34
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def check_kernel_search(arguments: FitArguments, backend: Backend) -> None:
    """Refuse settings that a kernel model cannot serve, before any row is read."""
    model, spec, search = arguments.model, arguments.spec, arguments.search
    kernel = cast(KernelSpec, model.kernel)
    if spec.weight is not None or spec.tunes_ratio:
        raise ValueError(
            "tune asks for sample weights or an l1_ratio, which cannot be tuned with a "
            "kernel. Tune them on the columns of a Nystroem step whose gamma is fixed."
        )
    if spec.penalty and not (
        spec.penalty.by is None and spec.penalty.unpenalized is None
    ):
        raise ValueError(
            "A kernel model has one penalty, so Penalty takes no by or unpenalized. To "
            "weigh its columns, use tune='feature_length_scale' or LengthScale(by=...)."
        )
    if not model.is_smooth:
        raise ValueError(
            "Length scales cannot be tuned under an L1 penalty or positive=True, since "
            "the columns of Nystroem turn as they change; use a plain L2 model."
        )
    if kernel.is_svm and backend != AID():
        raise ValueError(
            f"backend={backend!r} needs a smooth inner problem, but libsvm fits a "
            "support vector machine, whose hypergradient comes from its support. Leave "
            "backend out, or use KernelRidge, which takes any."
        )
    if isinstance(search.cv, str) and not model.has_exact_leave_one_out:
        raise ValueError(
            "Of the kernel models, only KernelRidge has a closed form for cv='loo'; "
            "use folds, as in cv=5."
        )
    own = "brier" if model.is_classifier else "squared_error"
    if kernel.nystroem is None and search.criterion not in ("auto", own):
        raise ValueError(
            f"criterion must be 'auto' or {own!r} for this kernel model; got "
            f"{search.criterion!r}. Use scoring for any other measure."
        )
    if search.criterion == "robust" and not model.is_classifier:
        raise ValueError(
            "criterion='robust' cannot tune a regression's length scales; leave it "
            "out, or use scoring."
        )


def check_kernel_size(kernel: KernelSpec, n_rows: int) -> None:
    """Refuse an exact kernel of too many rows."""
    if kernel.nystroem is not None:
        return
    size, memory = 8 * n_rows**2, _memory()
    if kernel.is_svm and n_rows > _MAX_SVM_ROWS:
        limit = (
            f"a support vector machine is searched on at most {_MAX_SVM_ROWS:,} rows"
        )
    elif not kernel.is_svm and _RIDGE_MATRICES * size > memory:
        limit = (
            f"a search holds {_RIDGE_MATRICES} such matrices, in a memory of "
            f"{memory / 2**30:,.1f} GiB"
        )
    else:
        return
    raise ValueError(
        f"X has {n_rows:,} rows, whose kernel takes {size / 2**30:,.1f} GiB, and "
        f"{limit}. Use fewer rows, or approximate the kernel: put "
        "Nystroem(n_components=300) before Ridge or LogisticRegression in a pipeline, "
        "with tune='length_scale'."
    )


def _memory() -> int:
    """Return the bytes of memory of this machine, or of its container."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_USUAL_MEMORY)
