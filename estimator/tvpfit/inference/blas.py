"""Products of matrices inside kernels, by SciPy's BLAS. Numba's own `np.dot` needs the memory management that kernels
do without.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from tvpfit.arrays import Floats
from tvpfit.compiled import inlined

# Called by name and not by address, so that the machine code can be cached.
_DGEMM = "tvpfit_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
_PLAIN = ord("N")
_TRANSPOSED = ord("T")


def _call_dgemm(typing: Any, arguments: Any) -> Any:
    """Fortran takes everything by reference, and its integers have 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
            if isinstance(kind, numba.types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, numba.types.Integer):
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, numba.int32))
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, _DGEMM), pointers)

    return numba.void(arguments), generate


_dgemm: Callable[[tuple[Any, ...]], None] = intrinsic(_call_dgemm)


@inlined
def product(out: Floats, left: Floats, left_transposed: bool, right: Floats, right_transposed: bool) -> None:
    """out = left @ right, with `left` square. Any further columns of either are ignored. All three are contiguous.

    Fortran sees each matrix transposed, so it is asked for rightᵀ leftᵀ.
    """
    rows, columns = out.shape
    first = _TRANSPOSED if right_transposed else _PLAIN
    second = _TRANSPOSED if left_transposed else _PLAIN
    _dgemm((first, second, columns, rows, rows, 1.0, right, right.shape[1], left, left.shape[1], 0.0, out, columns))
