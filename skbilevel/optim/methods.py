"""The names by which users choose a method."""

from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.backends.f2ba import F2BA
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.optimizers.lbfgs import LBFGS
from skbilevel.optim.settings import choose

_BACKENDS: dict[str, type[Backend]] = {"aid": AID, "f2ba": F2BA}
_OPTIMIZERS: dict[str, type[Optimizer]] = {"auto": LBFGS, "lbfgs": LBFGS}


def get_backend(backend: str | Backend) -> Backend:
    """Return the backend that a name or an object stands for."""
    if isinstance(backend, Backend):
        return backend
    return choose("backend", backend, _BACKENDS)


def get_optimizer(optimizer: str | Optimizer) -> Optimizer:
    """Return the optimizer that a name or an object stands for."""
    if isinstance(optimizer, Optimizer):
        return optimizer
    return choose("optimizer", optimizer, _OPTIMIZERS)
