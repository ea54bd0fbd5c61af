"""The work that is timed. The command line, asv and pytest-benchmark all time these methods."""

import pandas as pd
import torch
from torch import Tensor

from ..ipmo import Batch, RLinear, Trainer
from ..layers import LayerUnavailableError, make_layer
from ..problems import Windows, make_windows
from .accuracy import measure_errors
from .cell import Cell
from .oracle.portfolio import Reference, solve_reference


def require_device(name: str) -> torch.device:
    device = torch.device(name)
    if device.type == "cuda" and not torch.cuda.is_available():
        why = "PyTorch finds no GPU" if torch.backends.cuda.is_built() else "this PyTorch is a CPU build"
        raise LayerUnavailableError(f"no CUDA device: {why}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise LayerUnavailableError(f"no device {name}: there are {torch.cuda.device_count()} GPUs")
    return device


def cell_windows(cell: Cell, returns: pd.DataFrame | None) -> Windows:
    return make_windows(cell.spec, cell.windows, returns, cell.seed)


def cell_reference(cell: Cell, returns: pd.DataFrame | None = None) -> Reference:
    """The oracle's answer to the inputs as the layer gets them, that is, after any rounding to float32."""
    windows = cell_windows(cell, returns)
    arrays = (windows.forecast, windows.covariance, windows.holdings, windows.cotangent)
    return solve_reference(cell.spec, *(array[: cell.checked_windows].astype(cell.dtype) for array in arrays))


class Workload:
    """A cell's layer and data. Every method returns only once the device has finished."""

    def __init__(self, cell: Cell, returns: pd.DataFrame | None = None) -> None:
        self.cell, self.device = cell, require_device(cell.device)
        self.layer = make_layer(cell.layer_name, cell.spec, tol=cell.tol).to(self.device)
        self.windows = windows = cell_windows(cell, returns)
        dtype = getattr(torch, cell.dtype)
        tensors = {name: torch.from_numpy(array).to(self.device, dtype) for name, array in vars(windows).items()}
        self.inputs = [tensors[name].detach().requires_grad_() for name in ("forecast", "covariance", "holdings")]
        self.cotangent, self.options = tensors["cotangent"], {}
        torch.manual_seed(cell.seed)
        self.model = RLinear(cell.n_assets, cell.horizon).to(self.device, dtype)
        self.batch = Batch(tensors["history"], tensors["future"], tensors["covariance"], tensors["holdings"])
        self.trainer = Trainer(self.model, cell.spec, self.layer, self.batch, holdings="fixed", warm_start=cell.is_warm)

    def _synchronise(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def epoch(self) -> float:
        """Predictor, layer, decision loss, backward pass and Adam step. Returns the loss."""
        loss = self.trainer.epoch()
        self._synchronise()
        return loss

    def forward(self) -> Tensor:
        weights = self.layer(*self.inputs, **self.options)
        self._synchronise()
        return weights

    def backward(self, weights: Tensor, retain_graph: bool = False) -> tuple[Tensor | None, ...]:
        """The gradients of all three inputs."""
        gradients = torch.autograd.grad(weights, self.inputs, self.cotangent, retain_graph, allow_unused=True)
        self._synchronise()
        return gradients

    @torch.no_grad()
    def predicted(self) -> Tensor:
        return self.model(self.batch.history)

    @torch.no_grad()
    def start_warm(self, change: Tensor) -> None:
        """Let `forward` start from the answer to a forecast that differs from its own by `change`."""
        self.options = {"warm_start": self.layer(self.inputs[0] - change, *self.inputs[1:])}

    def errors(self, reference: Reference, weights: Tensor, gradients: tuple[Tensor | None, ...]) -> dict[str, float]:
        count = len(reference.weights)
        checked = [gradient if gradient is None else gradient[:count] for gradient in gradients]
        return measure_errors(self.cell.spec, reference, self.windows.cotangent[:count], weights[:count], checked)
