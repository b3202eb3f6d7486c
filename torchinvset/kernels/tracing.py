"""Record a tensor function as a program, by running it once on one row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from . import linear
from .program import Builder, Program, Untraceable
from .rules import TAKE_TRUTH_VALUES, complex_rules, rules

_MOST_NODES = 1_000_000  # about five seconds of tracing
_COPIES = ("clone", "_to_copy", "copy")
_MOVES = ("cat", "stack", "index", "index_select", "roll", "flip", "repeat", "diag_embed")
_UNSAFE_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_chunk", "unsafe_split_with_sizes")
_COMPLEX = (torch.complex64, torch.complex128)
_SMALL = 128  # terms of a matrix product that are spelled out, so that other weights share a kernel
_BLANKS = ("empty", "zeros", "ones", "full")  # as in `zeros_like` and `new_zeros`

_recorder: ContextVar[_Recorder] = ContextVar("recorder")


@torch.inference_mode(False)  # in that mode, composite operations would arrive whole
def trace(function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> Program:
    """The program from the entries of the float64 `examples` to those of the function's results."""
    arguments = [example.detach().to("cpu", copy=True).contiguous() for example in examples]
    recorder = _Recorder(arguments)
    token = _recorder.set(recorder)
    try:
        with torch.no_grad(), _NoEscapes(recorder), recorder:
            results = function(*arguments)
    except Untraceable:
        raise
    except Exception as error:  # a fault of the function itself comes up again on tensors
        raise Untraceable(f"on one point it raises {type(error).__name__}: {error}") from error
    finally:
        _recorder.reset(token)
    return recorder.builder.finish([n for r in results for n in recorder.nodes(r).ravel().tolist()])


def is_tracing() -> bool:
    return _recorder.get(None) is not None


def frozen(x: Tensor) -> Tensor:
    """x, as a constant to autograd and to `tangents`."""
    if (recorder := _recorder.get(None)) is None:
        return x.detach()
    with _disable_current_modes():
        result = torch.zeros_like(x, memory_format=torch.contiguous_format)
        recorder.assign(result, _each(partial(recorder.builder.emit, "freeze"), recorder.nodes(x)))
    return result


def inlined(program: Program, *arguments: Tensor) -> Tensor:
    """Inside a traced function: a program's `(n, m)` results for each row, with no new trace."""
    recorder = _recorder.get()
    with _disable_current_modes():
        rows = np.hstack([recorder.nodes(each).reshape(len(each), -1) for each in arguments])
        result = arguments[-1].new_zeros(len(rows), len(program.outputs))
        nodes = [recorder.builder.inline(program, row) for row in rows.tolist()]
        recorder.assign(result, np.array(nodes))
    return result


def tangents(y: Tensor, x: Tensor, directions: Tensor) -> Tensor:
    """Inside a traced function: the `(1, m, k)` derivatives of y along `(1, d, k)` changes of x."""
    recorder = _recorder.get()
    with _disable_current_modes():
        outputs, inputs = (recorder.nodes(part).ravel().tolist() for part in (y, x))
        columns = [
            recorder.builder.tangents(outputs, dict(zip(inputs, seeds, strict=True)))
            for seeds in recorder.nodes(directions)[0].T.tolist()
        ]
        result = y.new_zeros(1, len(outputs), len(columns))
        recorder.assign(result, np.array(columns).T)
    return result


class _Recorder(TorchDispatchMode):
    """Shadows the memory of every tensor that depends on the arguments with the nodes it holds.

    Since it is the memory that is shadowed, views and writes into slices need no rules.
    """

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.builder = Builder(sum(argument.numel() for argument in arguments), _MOST_NODES)
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._rules, first = rules(self._emit), 0
        for argument in arguments:
            self.assign(argument, first + np.arange(argument.numel()).reshape(argument.shape))
            first += argument.numel()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__.rstrip("_")
        blank = name.removeprefix("new_").removesuffix("_like") in _BLANKS
        if (
            op.is_view
            or blank
            or name in _UNSAFE_VIEWS
            or not self.depends([*args, *kwargs.values()])
        ):
            return op(*args, **kwargs)
        found = self._follow(*_without_out(op, kwargs), name, args)
        result = op(*args, **kwargs)
        if not (result.is_floating_point() or result.is_complex() or result.dtype == torch.bool):
            raise Untraceable(f"it computes in {result.dtype}")
        if result.dtype == torch.bool and name in (*_COPIES, "add"):
            found = self._rules["ne"](found, 0)
        self.assign(result, found)
        return result

    def _follow(self, op: Any, kwargs: Any, name: str, args: Any) -> np.ndarray:
        tensors = tensors_in([*args, *kwargs.values()])
        varied = [each for each in tensors if self.depends(each)]
        imaginary = kwargs.get("dtype") in _COMPLEX or any(
            isinstance(each, complex) or getattr(each, "dtype", None) in _COMPLEX
            for each in (*tensors, *args)
        )
        is_linear = name in linear.JOINTLY or (name in linear.SINGLY and len(varied) == 1)
        is_linear |= name == "div" and imaginary and not self.depends(args[1])
        large = name in linear.SINGLY[1:] and max(each.numel() for each in tensors) > _SMALL
        plain = name in (*self._rules, *_COPIES, *_MOVES) and not (imaginary or large)
        if is_linear and not plain and all(each.dtype != torch.bool for each in varied):
            return self._linear(op, args, kwargs)
        if imaginary:
            return self._complex(name, args)
        if name in _COPIES:
            return self.nodes(args[name == "copy"])
        if name == "zero":
            return self._constants(np.zeros(()))
        if name in _MOVES and not self.depends(args[1:]):  # rearrange the nodes as the entries
            many = not isinstance(args[0], Tensor)
            sources = args[0] if many else args[:1]
            parts = [torch.from_numpy(np.asarray(self.nodes(part) + 1)) for part in sources]
            moved = op(parts if many else parts[0], *args[1:], **kwargs).numpy() - 1
            return np.where(moved < 0, self.builder.emit("literal", 0.0), moved)
        if name == "_local_scalar_dense":
            raise Untraceable("it reads a tensor's value in Python, as `if` and `math` do")
        if name not in self._rules:
            raise Untraceable(f"it calls torch's {name}")
        return self._by_rule(name, args, kwargs)

    def _by_rule(self, name: str, args: Any, kwargs: Any) -> np.ndarray:
        def operand(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            if name in TAKE_TRUTH_VALUES and value.dtype != torch.bool:
                return self._rules["ne"](self.nodes(value), 0)
            return self.nodes(value)

        # A program computes in float64, whatever floats a sum is asked to return.
        options = {key: operand(value) for key, value in kwargs.items() if key != "dtype"}
        try:
            return self._rules[name](*map(operand, args), **options)
        except TypeError as error:
            raise Untraceable(f"this form of torch's {name} has no compiled one") from error

    def _linear(self, op: Any, args: Any, kwargs: Any) -> np.ndarray:
        varied = [each for each in tensors_in(args) if self.depends(each)]

        def applied(*given: Tensor) -> Tensor:
            stand_ins = iter(given)

            def replaced(value: Any) -> Any:
                if isinstance(value, list | tuple):
                    return type(value)(map(replaced, value))
                return next(stand_ins) if self.depends(value) else value

            first, *others = replaced(args)  # the operation may overwrite its first
            return op(first.clone() if isinstance(first, Tensor) else first, *others, **kwargs)

        vector = [node for each in varied for node in self.nodes(each).ravel().tolist()]
        return np.array(linear.times(self.builder, *linear.as_matrix(applied, varied), vector))

    def _complex(self, name: str, args: Any) -> np.ndarray:
        if name not in (table := complex_rules(self._emit)):
            raise Untraceable(f"it calls torch's {name} on complex numbers")
        parts = [
            np.moveaxis(self.nodes(each), -1, 0) if each.is_complex() else (self.nodes(each), 0.0)
            for each in tensors_in(args)
        ]
        found = table[name](*parts, *(each for each in args if not isinstance(each, Tensor)))
        return np.stack(found, -1) if isinstance(found, tuple) else found

    def depends(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self.depends, value))
        return isinstance(value, Tensor) and _address(value) in self._shadows

    def nodes(self, value: Tensor) -> np.ndarray:
        """One for each entry, or for a complex tensor a last axis of two."""
        if not self.depends(value):
            return self._constants(np.array(linear.words(value).tolist(), float))
        nodes = self._shadow(value).copy()
        if value.is_conj():
            nodes[..., 1] = self._emit("neg", nodes[..., 1])
        return self._emit("neg", nodes) if value.is_neg() else nodes

    def assign(self, value: Tensor, nodes: np.ndarray) -> None:
        real = linear.words(value)
        if not self.depends(value):
            size = real.untyped_storage().nbytes() // real.element_size()
            whole = size == real.numel()  # else its other entries stay as constants
            shadow = np.zeros(size, int) if whole else self.nodes(real.as_strided((size,), (1,), 0))
            self._shadows[_address(value)] = value, shadow  # the tensor keeps its address taken
        alike = nodes.size == real.numel()
        self._shadow(value)[...] = nodes.reshape(real.shape) if alike else nodes

    def _shadow(self, value: Tensor) -> np.ndarray:
        if value.is_complex():
            value = torch.view_as_real(value.conj() if value.is_conj() else value)
        flat = self._shadows[_address(value)][1][value.storage_offset() :]
        strides = [stride * flat.itemsize for stride in value.stride()]
        return np.lib.stride_tricks.as_strided(flat, value.shape, strides)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        return _each(self.builder.constant, values)

    def _emit(self, op: str, *operands: np.ndarray | float) -> np.ndarray:
        """One node for each entry. Arrays hold nodes, and plain numbers are constants."""
        nodes = [a if isinstance(a, np.ndarray) else self.builder.constant(a) for a in operands]
        return _each(partial(self.builder.emit, op), *nodes)


class _NoEscapes(TorchFunctionMode):
    """Refuses the ways out of torch that a recorder cannot see."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self._recorder.depends(args):
            raise Untraceable("it computes outside torch, as in NumPy")
        if name == "cdist" and (*args[2:], (kwargs or {}).get("p", 2))[0] == 2:
            return (args[0][..., :, None, :] - args[1][..., None, :, :]).norm(dim=-1)
        if (
            name in ("min", "max")
            and self._recorder.depends(args[0])
            and len(tensors_in(args)) == 1
        ):
            extreme = getattr(args[0], f"a{name}")(*args[1:], **(kwargs or {}))
            along = len(args) > 1 or kwargs  # then it also gives places, which no trace has
            return getattr(torch.return_types, name)([extreme, None]) if along else extreme
        return func(*args, **(kwargs or {}))


def _without_out(op: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The form of an operation that returns its result instead of writing it to `out=`."""
    if "out" not in kwargs:
        return op, kwargs
    return op.overloadpacket, {key: value for key, value in kwargs.items() if key != "out"}


def tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in tensors_in(value)]
    return [values] if isinstance(values, Tensor) else []


def _each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=int)


def _address(value: Tensor) -> int:
    return value.untyped_storage().data_ptr()
