"""Record a tensor function as a program, by running it once on one row.

A torch dispatch mode sees each operation of ATen, torch's library of primitives, as it runs. For
every tensor that depends on the arguments, the recorder keeps the node of the program that each
entry holds. All other tensors are constants. A function that branches on a value, or that leaves
torch, cannot be recorded in this way, and raises `Untraceable`.
"""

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

#: A trace is given up after this many nodes, which take about five seconds to record.
_MOST_NODES = 1_000_000
#: A matrix product is spelled out term by term if no operand has more entries than this. Its code
#: then does not depend on the values of the weights, so other weights share its kernel.
_MOST_SPELLED_OUT = 128

#: Operations that copy a tensor.
_COPIES = ("clone", "_to_copy", "copy")
#: Operations that only rearrange entries, or put zeros between them.
_MOVES = ("cat", "stack", "index", "index_select", "roll", "flip", "repeat", "diag_embed")
#: Operations that return a view, although torch does not mark them so.
_UNSAFE_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_chunk", "unsafe_split_with_sizes")
#: Operations that use only the shape of a tensor, in forms such as `zeros_like` and `new_zeros`.
_BLANKS = ("empty", "zeros", "ones", "full")
_COMPLEX = (torch.complex64, torch.complex128)

_recorder: ContextVar[_Recorder] = ContextVar("recorder")


@torch.inference_mode(False)  # in that mode, composite operations would arrive whole
def trace(function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> Program:
    """Return the program that `function` runs on the float64 `examples`, or raise `Untraceable`.

    The program's inputs are the entries of all the examples, in order. Its outputs are the entries
    of all the function's results.
    """
    arguments = [example.detach().to("cpu", copy=True).contiguous() for example in examples]
    recorder = _Recorder(arguments)
    token = _recorder.set(recorder)
    try:
        with torch.no_grad(), _NoEscapes(recorder), recorder:
            results = function(*arguments)
    except Untraceable:
        raise
    except Exception as error:  # if the function itself is at fault, it fails again on tensors
        raise Untraceable(f"on one point it raises {type(error).__name__}: {error}") from error
    finally:
        _recorder.reset(token)
    outputs = [node for result in results for node in recorder.nodes(result).ravel().tolist()]
    return recorder.builder.finish(outputs)


def is_tracing() -> bool:
    """Whether the caller is running inside `trace`."""
    return _recorder.get(None) is not None


def frozen(x: Tensor) -> Tensor:
    """Return x as a constant, whose derivative is zero both to autograd and to `tangents`."""
    recorder = _recorder.get(None)
    if recorder is None:
        return x.detach()
    with _disable_current_modes():
        result = torch.zeros_like(x, memory_format=torch.contiguous_format)
        recorder.assign(result, _each(partial(recorder.builder.emit, "freeze"), recorder.nodes(x)))
    return result


def inlined(program: Program, *arguments: Tensor) -> Tensor:
    """Return the `(n, m)` outputs of a program for each of the n rows of the arguments.

    This works only inside a traced function. It copies the program's nodes, and so saves tracing
    the same function again.
    """
    recorder = _recorder.get()
    with _disable_current_modes():
        rows = np.hstack([recorder.nodes(each).reshape(len(each), -1) for each in arguments])
        result = arguments[-1].new_zeros(len(rows), len(program.outputs))
        nodes = [recorder.builder.inline(program, row) for row in rows.tolist()]
        recorder.assign(result, np.array(nodes))
    return result


def tangents(y: Tensor, x: Tensor, directions: Tensor) -> Tensor:
    """Return the `(1, m, k)` derivatives of y along the `(1, d, k)` `directions` of x.

    This works only inside a traced function, in which the `(1, m)` tensor y has been computed from
    the `(1, d)` tensor x.
    """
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
    """Follows each of torch's operations, and adds the nodes for it to `builder`.

    The memory of every tensor that depends on the arguments has a *mirror*: an array of the same
    layout with the node that each entry holds. Since a mirror belongs to the memory and not to the
    tensor, views and writes into slices need no rules.
    """

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.builder = Builder(sum(argument.numel() for argument in arguments), _MOST_NODES)
        #: The mirrors by address. Each is kept with its tensor, so that no other gets the address.
        self._mirrors: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._rules = rules(self._emit)
        first = 0
        for argument in arguments:
            self.assign(argument, first + np.arange(argument.numel()).reshape(argument.shape))
            first += argument.numel()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Run one operation, and record it if its values depend on the arguments."""
        kwargs, name = kwargs or {}, op.overloadpacket.__name__.rstrip("_")
        is_view = op.is_view or name in _UNSAFE_VIEWS
        is_blank = name.removeprefix("new_").removesuffix("_like") in _BLANKS
        if is_view or is_blank or not self.depends([*args, *kwargs.values()]):
            return op(*args, **kwargs)
        # The operands are read first, since the operation may overwrite one of them.
        found = self._follow(*_without_out(op, kwargs), name, args)
        result = op(*args, **kwargs)
        if not (result.is_floating_point() or result.is_complex() or result.dtype == torch.bool):
            raise Untraceable(f"it computes in {result.dtype}")
        if result.dtype == torch.bool and name in (*_COPIES, "add"):
            found = self._rules["ne"](found, 0)  # a truth value must be 0 or 1
        self.assign(result, found)
        return result

    def _follow(self, op: Any, kwargs: Any, name: str, args: Any) -> np.ndarray:
        """Return the nodes of an operation's result, by the first method that applies to it."""
        tensors = tensors_in([*args, *kwargs.values()])
        is_complex = kwargs.get("dtype") in _COMPLEX or any(
            isinstance(each, complex) or getattr(each, "dtype", None) in _COMPLEX
            for each in (*tensors, *args)
        )
        if self._needs_matrix(name, args, tensors, is_complex):
            return self._linear(op, args, kwargs)
        if is_complex:
            return self._complex(name, args)
        if name in _COPIES:
            return self.nodes(args[1] if name == "copy" else args[0])  # `copy_(target, source)`
        if name == "zero":
            return self._constants(np.zeros(()))
        if name in _MOVES and not self.depends(args[1:]):
            return self._moved(op, args, kwargs)
        if name == "_local_scalar_dense":
            raise Untraceable("it reads a tensor's value in Python, as `if` and `math` do")
        if name not in self._rules:
            raise Untraceable(f"it calls torch's {name}")
        return self._by_rule(name, args, kwargs)

    def _needs_matrix(self, name: str, args: Any, tensors: list[Tensor], is_complex: bool) -> bool:
        """Whether an operation is linear, and has no more direct translation than its matrix."""
        varied = [each for each in tensors if self.depends(each)]
        is_linear = (
            name in linear.JOINTLY
            or (name in linear.SINGLY and len(varied) == 1)
            or (name == "div" and is_complex and not self.depends(args[1]))
        )
        is_large = (
            name in linear.MATRIX_PRODUCTS
            and max(each.numel() for each in tensors) > _MOST_SPELLED_OUT
        )
        is_direct = name in (*self._rules, *_COPIES, *_MOVES) and not (is_complex or is_large)
        return is_linear and not is_direct and all(each.dtype != torch.bool for each in varied)

    def _moved(self, op: Any, args: Any, kwargs: Any) -> np.ndarray:
        """Return the nodes of a rearrangement, by applying it to the numbers of the nodes.

        The numbers are raised by one meanwhile, so that a zero which the operation inserts is not
        taken for node 0.
        """
        takes_list = not isinstance(args[0], Tensor)
        sources = args[0] if takes_list else args[:1]
        parts = [torch.from_numpy(np.asarray(self.nodes(part) + 1)) for part in sources]
        moved = op(parts if takes_list else parts[0], *args[1:], **kwargs).numpy() - 1
        return np.where(moved < 0, self.builder.emit("literal", 0.0), moved)

    def _by_rule(self, name: str, args: Any, kwargs: Any) -> np.ndarray:
        """Return the nodes of a real operation, from its rule in `rules.py`."""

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
        """Return the nodes of a linear operation, from the matrix that probing it reveals."""
        varied = [each for each in tensors_in(args) if self.depends(each)]

        def applied(*given: Tensor) -> Tensor:
            """Run the operation with these tensors in place of the varied ones."""
            stand_ins = iter(given)

            def replaced(value: Any) -> Any:
                if isinstance(value, list | tuple):
                    return type(value)(map(replaced, value))
                return next(stand_ins) if self.depends(value) else value

            first, *others = replaced(args)  # the operation may overwrite its first operand
            return op(first.clone() if isinstance(first, Tensor) else first, *others, **kwargs)

        vector = [node for each in varied for node in self.nodes(each).ravel().tolist()]
        matrix, offset = linear.as_matrix(applied, varied)
        return np.array(linear.affine_nodes(self.builder, matrix, offset, vector))

    def _complex(self, name: str, args: Any) -> np.ndarray:
        """Return the nodes of a nonlinear operation on complex numbers."""
        table = complex_rules(self._emit)
        if name not in table:
            raise Untraceable(f"it calls torch's {name} on complex numbers")
        parts = [
            np.moveaxis(self.nodes(each), -1, 0) if each.is_complex() else (self.nodes(each), 0.0)
            for each in tensors_in(args)
        ]
        found = table[name](*parts, *(each for each in args if not isinstance(each, Tensor)))
        return np.stack(found, -1) if isinstance(found, tuple) else found

    def depends(self, value: Any) -> bool:
        """Whether a tensor, or any tensor in a nested list, depends on the traced arguments."""
        if isinstance(value, list | tuple):
            return any(map(self.depends, value))
        return isinstance(value, Tensor) and _address(value) in self._mirrors

    def nodes(self, value: Tensor) -> np.ndarray:
        """Return the node of each entry, in the tensor's shape.

        A complex tensor gets a last axis for its real and imaginary parts. The entries of a tensor
        that does not depend on the arguments become new constants.
        """
        if not self.depends(value):
            return self._constants(np.array(linear.real_view(value).tolist(), float))
        nodes = self._mirror(value).copy()
        # torch conjugates and negates lazily, by flags that leave the memory as it is.
        if value.is_conj():
            nodes[..., 1] = self._emit("neg", nodes[..., 1])
        return self._emit("neg", nodes) if value.is_neg() else nodes

    def assign(self, value: Tensor, nodes: np.ndarray) -> None:
        """Record that the entries of a tensor hold these nodes, which are broadcast if fewer."""
        real = linear.real_view(value)
        if not self.depends(value):
            size = real.untyped_storage().nbytes() // real.element_size()
            if size == real.numel():
                mirror = np.zeros(size, int)
            else:  # the tensor is a view, and the other entries of its memory stay as constants
                mirror = self.nodes(real.as_strided((size,), (1,), 0))
            self._mirrors[_address(value)] = value, mirror
        same_size = nodes.size == real.numel()
        self._mirror(value)[...] = nodes.reshape(real.shape) if same_size else nodes

    def _mirror(self, value: Tensor) -> np.ndarray:
        """Return a writable view of the part of a mirror that belongs to this tensor."""
        if value.is_complex():
            value = torch.view_as_real(value.conj() if value.is_conj() else value)
        flat = self._mirrors[_address(value)][1][value.storage_offset() :]
        strides = [stride * flat.itemsize for stride in value.stride()]
        return np.lib.stride_tricks.as_strided(flat, value.shape, strides)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        return _each(self.builder.constant, values)

    def _emit(self, op: str, *operands: np.ndarray | float) -> np.ndarray:
        """Return a node of `op` for each entry. Arrays hold nodes, and numbers are constants."""
        nodes = [a if isinstance(a, np.ndarray) else self.builder.constant(a) for a in operands]
        return _each(partial(self.builder.emit, op), *nodes)


class _NoEscapes(TorchFunctionMode):
    """Refuses the calls that take values out of torch, where the recorder cannot follow them.

    It also rewrites `cdist`, `min` and `max` in terms of operations that have rules.
    """

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self._recorder.depends(args):
            raise Untraceable("it computes outside torch, as in NumPy")
        kwargs = kwargs or {}
        if name == "cdist":
            order = args[2] if len(args) > 2 else kwargs.get("p", 2)
            if order == 2:
                return (args[0][..., :, None, :] - args[1][..., None, :, :]).norm(dim=-1)
        if (
            name in ("min", "max")
            and self._recorder.depends(args[0])
            and len(tensors_in(args)) == 1
        ):
            extreme = getattr(args[0], f"a{name}")(*args[1:], **kwargs)
            if len(args) > 1 or kwargs:
                # Along an axis, torch also returns the indices, which a program cannot compute.
                return getattr(torch.return_types, name)([extreme, None])
            return extreme
        return func(*args, **kwargs)


def _without_out(op: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the operation and options that give the result without writing it to `out=`."""
    if "out" not in kwargs:
        return op, kwargs
    return op.overloadpacket, {key: value for key, value in kwargs.items() if key != "out"}


def tensors_in(values: Any) -> list[Tensor]:
    """Return all the tensors in a value, which may be a nest of lists and tuples."""
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in tensors_in(value)]
    return [values] if isinstance(values, Tensor) else []


def _each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    """Apply a function that returns a node to each entry of the broadcast arrays."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=int)


def _address(value: Tensor) -> int:
    return value.untyped_storage().data_ptr()
