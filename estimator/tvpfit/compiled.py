"""How code is compiled, and called across compilation units.

Integrators and filters are *kernels*, compiled once for all models. A model's equations and a basis's curve are
*callbacks*: small C functions that kernels reach by address, so that a new model compiles nothing but itself.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from tvpfit.code_cache import CodeCache

# Members are worked on in blocks of this many lanes. As a constant row length it lets LLVM vectorise callbacks.
LANES = 128

Function = TypeVar("Function", bound=Callable[..., Any])
# A C pointer to doubles, indexed as row * LANES + lane.
Pointer = Any

_DOUBLES = numba.types.CPointer(numba.float64)
_CALLBACK = numba.void(numba.float64, numba.int64, _DOUBLES, _DOUBLES, _DOUBLES)
# Not the flags that assume finite values: NaN marks a member that blew up.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz", "reassoc"}}


def _jit(function: Function, **options: bool) -> Function:
    # Kernels allocate nothing, so they can do without reference counts, which would dominate short loops.
    dispatcher = numba.njit(_nrt=False, nogil=True, no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    dispatcher._cache = CodeCache(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    return _jit(function)


def inlined(function: Function) -> Function:
    """Code that only kernels call.

    Left as a call, it would bind to whichever copy was loaded first. Copies round differently, so a seed would give
    other digits in the process that compiled than in one that read the cache.
    """
    return _jit(function, forceinline=True, no_cpython_wrapper=True)


@cache
def _callback(function: Callable[..., None]) -> Any:
    # Users' sums keep their order.
    callback: Any = CFunc(function, (_CALLBACK.args, _CALLBACK.return_type), {}, _OPTIONS | {"fastmath": {"contract"}})
    callback._cache = CodeCache(function)
    callback.compile()
    return callback


def address_of(function: Callable[[float, int, Pointer, Pointer, Pointer], None]) -> int:
    """Compile `function(time, lanes, first, second, out)`, or load it from the cache."""
    return int(_callback(function).address)


def entry_of(function: Callable[..., None], *example: Any) -> int:
    """The address of a kernel, compiled for arguments like these, for `call_at`."""
    types = tuple(map(numba.typeof, example))
    dispatcher = cast(Any, function)
    dispatcher.compile(types)
    compiled = dispatcher.overloads[types]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _call_at(typing: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        prototype = context.call_conv.get_function_type(numba.none, arguments.types)
        unpacked = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        function = builder.inttoptr(values[0], prototype.as_pointer())
        context.call_conv.call_function(builder, function, numba.none, arguments.types, unpacked)

    return numba.void(numba.int64, arguments), generate


def _invoke(typing: Any, address: Any, time: Any, lanes: Any, first: Any, second: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = zip(signature.args[3:], values[3:], strict=True)
        arguments = [*values[1:3], *(context.make_array(kind)(context, builder, value).data for kind, value in arrays)]
        prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), arguments)

    return numba.void(numba.int64, numba.float64, numba.int64, first, second, out), generate


# invoke(address, time, lanes, first, second, out) calls a callback from a kernel, on three contiguous arrays.
invoke: Callable[..., None] = intrinsic(_invoke)
# call_at(address, arguments) calls a kernel that returns nothing. Numba compiles a callee anew into each caller,
# which for the integrator would double the time of the first start.
call_at: Callable[[int, tuple[Any, ...]], None] = intrinsic(_call_at)
