"""The names by which users choose a method."""

from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.backends.f2ba import F2BA
from skbilevel.optim.backends.itd import ITD
from skbilevel.optim.backends.stable import STABLE
from skbilevel.optim.backends.stocbio import StocBiO
from skbilevel.optim.escapes.base import Escape
from skbilevel.optim.escapes.neon import NEON
from skbilevel.optim.escapes.perturb import Perturb
from skbilevel.optim.optimizers.accelerated import Accelerated
from skbilevel.optim.optimizers.adam import Adam
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.optimizers.gd import GradientDescent
from skbilevel.optim.optimizers.lbfgs import LBFGS
from skbilevel.optim.settings import choose

_BACKENDS: dict[str, type[Backend]] = {
    "aid": AID,
    "f2ba": F2BA,
    "stable": STABLE,
    "stocbio": StocBiO,
    "itd": ITD,
}
_OPTIMIZERS: dict[str, type[Optimizer]] = {
    "lbfgs": LBFGS,
    "gd": GradientDescent,
    "accelerated": Accelerated,
    "adam": Adam,
}
_ESCAPES: dict[str, type[Escape]] = {"perturb": Perturb, "neon": NEON}


def get_backend(backend: str | Backend) -> Backend:
    """Return the backend that a name or an object stands for."""
    if isinstance(backend, Backend):
        return backend
    return choose("backend", backend, _BACKENDS)


def get_optimizer(optimizer: str | Optimizer, backend: Backend) -> Optimizer:
    """Return the optimizer that a name or an object stands for, if it suits."""
    if not isinstance(optimizer, Optimizer):
        default = _OPTIMIZERS["gd" if backend.is_noisy else "lbfgs"]
        optimizer = choose("optimizer", optimizer, {"auto": default, **_OPTIMIZERS})
    if backend.is_noisy and optimizer.compares_values:
        raise ValueError(
            f"optimizer={type(optimizer).__name__} compares values of the objective, "
            f"which backend={type(backend).__name__} only estimates from mini-batches; "
            "use optimizer='gd' or 'adam', or backend='aid'."
        )
    return optimizer


def get_escape(escape: str | Escape | None) -> Escape | None:
    """Return the escape that a name or an object stands for."""
    if escape is None or isinstance(escape, Escape):
        return escape
    return choose("escape", escape, _ESCAPES)
