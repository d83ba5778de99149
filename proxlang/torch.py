"""A convex model as a layer of a PyTorch network: `solve` is its forward pass, and `backward` its backward pass."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from proxlang.errors import InputError, suggestion
from proxlang.graph.axes import Array
from proxlang.model import Model, load
from proxlang.run.loop import FAILURES

try:
    import torch
except ModuleNotFoundError:
    raise ModuleNotFoundError("proxlang.torch needs PyTorch: pip install 'proxlang[torch]'", name="torch") from None

__all__ = ["Layer"]


class Layer(torch.nn.Module):  # type: ignore[misc]
    """Call it with the model's inputs by name. `options` are those of `solve`.

    A tensor's first axis is the batch. A tensor with one entry there or with no axes, and any other value, is shared by
    the batch. `results` names what is returned: one tensor, by default the model's first result, or a tuple of them.
    """

    def __init__(
        self, model: Model | str | os.PathLike[str], results: str | Sequence[str] | None = None, **options: Any
    ) -> None:
        super().__init__()
        self._model = model if isinstance(model, Model) else load(model)
        known = [*self._model.results, "energy"]
        results = known[0] if results is None else results
        self._is_single, self._options = isinstance(results, str), options
        self._names = (results,) if isinstance(results, str) else tuple(results)
        if not self._names or len(set(self._names)) < len(self._names):
            raise InputError("a layer needs one or more results, each named once")
        for name in self._names:
            if name not in known:
                raise InputError(f"'{name}' is not a result{suggestion(name, known) or '; take ' + ', '.join(known)}")

    def forward(self, /, **inputs: Any) -> Any:
        tensors = {name: value for name, value in inputs.items() if isinstance(value, torch.Tensor)}
        if not tensors:
            raise InputError("a layer needs a tensor among its inputs")
        others = {name: value for name, value in inputs.items() if name not in tensors}
        batch = _Batch(self._model, self._names, _batch_size(tensors), tuple(tensors), others, self._options)
        outputs = _Minimiser.apply(batch, *tensors.values())
        return outputs[0] if self._is_single else outputs


def _batch_size(tensors: Mapping[str, Any]) -> int:
    sizes = {name: len(tensor) for name, tensor in tensors.items() if tensor.ndim and len(tensor) != 1}
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise InputError(f"each tensor's first axis is the batch, with one positive length or 1, but {listed}")
    return max(sizes.values(), default=1)


def _numbers(tensor: Any) -> Array:
    """A copy, since an optimiser changes its tensors in place. NumPy has no bfloat16."""
    is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return np.array((tensor.float() if is_narrow else tensor).numpy(force=True))


def _member(array: Array, k: int) -> Array:
    """A view of what belongs to the k-th member of the batch."""
    return array[k % len(array), ...] if array.ndim else array


class _Batch:
    """One call of a layer, in NumPy. It keeps each problem and its result for the backward pass."""

    def __init__(
        self,
        model: Model,
        results: Sequence[str],
        size: int,
        names: Sequence[str],
        others: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self._bind, self._options = functools.partial(model.bind, **others), options
        self._results, self._size, self._names = results, size, names

    def solve(self, arrays: Sequence[Array]) -> list[Array]:
        self._arrays, self._solved = dict(zip(self._names, arrays, strict=True)), []
        for k in range(self._size):
            problem = self._bind(**{name: _member(array, k) for name, array in self._arrays.items()})
            result = problem.solve(**self._options)
            if result.status == "interrupted":  # the solver has caught it, and the training loop must hear of it
                raise KeyboardInterrupt
            if result.status in FAILURES:
                raise InputError(f"member {k} of the batch is {result.status}")
            self._solved.append((problem, result))
        return [
            np.stack([result[name] if name in result.keys() else result.energy for _, result in self._solved])  # noqa: SIM118
            for name in self._results
        ]

    def gradients(self, seeds: Sequence[Array | None], wanted: Sequence[bool]) -> list[Array | None]:
        """Those of a shared input add up over the batch."""
        totals = {name: np.zeros_like(self._arrays[name]) for name, on in zip(self._names, wanted, strict=True) if on}
        given = {name: seed for name, seed in zip(self._results, seeds, strict=True) if seed is not None}
        for k, (problem, result) in enumerate(self._solved if given else ()):
            found = problem.backward(result, **{name: seed[k] for name, seed in given.items()})
            for name, total in totals.items():
                if name not in found:
                    raise InputError(f"the input {name} has no gradient; detach its tensor")
                own = _member(total, k)
                own += np.reshape(found[name] if np.iscomplexobj(own) else found[name].real, own.shape)
        return [totals.get(name) for name in self._names]


class _Minimiser(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, batch: _Batch, *tensors: Any) -> tuple[Any, ...]:
        context.batch, context.kinds = batch, [(tensor.device, tensor.dtype) for tensor in tensors]
        context.set_materialize_grads(False)
        largest = max(tensors, key=torch.numel)
        is_double = largest.dtype in (torch.float64, torch.complex128)
        real, complex_ = (torch.float64, torch.complex128) if is_double else (torch.float32, torch.complex64)
        return tuple(
            torch.from_numpy(array).to(largest.device, complex_ if np.iscomplexobj(array) else real)
            for array in batch.solve([_numbers(tensor) for tensor in tensors])
        )

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, *seeds: Any) -> tuple[Any, ...]:
        arrays = [None if seed is None else _numbers(seed) for seed in seeds]
        found = zip(context.batch.gradients(arrays, context.needs_input_grad[1:]), context.kinds, strict=True)
        return None, *(None if array is None else torch.from_numpy(array).to(*kind) for array, kind in found)
