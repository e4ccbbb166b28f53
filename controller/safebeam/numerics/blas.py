"""SciPy's BLAS and LAPACK for kernels: in place, without exceptions, on C-ordered arrays."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.compiled import kernel

PLAIN, TRANSPOSE, ADJOINT, _LOWER = np.frombuffer(b"NTCL", np.uint8)
_TINY = 200  # multiplications; below this a plain loop beats the call


def _routine(library: str, name: str) -> Any:
    """A Fortran routine that kernels call with a tuple: arrays by address, numbers by reference."""
    symbol = f"safebeam_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                if isinstance(kind, types.Integer) and kind.bitwidth > 32:
                    value = builder.trunc(value, ir.IntType(32))
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    return intrinsic(lambda typing, arguments: (types.none(arguments), lower))


_zgemm = _routine("blas", "zgemm")
_dsyrk = _routine("blas", "dsyrk")
_dtrsv = _routine("blas", "dtrsv")
_dpotrf = _routine("lapack", "dpotrf")


@kernel
def multiply(A: Complexes, a_as: np.uint8, B: Complexes, b_as: np.uint8, C: Complexes) -> None:
    """``C ← A @ B``, taking each factor `PLAIN`, as its `TRANSPOSE` or as its `ADJOINT`."""
    rows, columns = C.shape
    depth = A.shape[1] if a_as == PLAIN else A.shape[0]
    if rows * columns * depth <= _TINY:
        for i in range(rows):
            for j in range(columns):
                total = 0j
                for k in range(depth):
                    a = A[i, k] if a_as == PLAIN else A[k, i]
                    b = B[k, j] if b_as == PLAIN else B[j, k]
                    a, b = (
                        a.conjugate() if a_as == ADJOINT else a,
                        b.conjugate() if b_as == ADJOINT else b,
                    )
                    total += a * b
                C[i, j] = total
        return
    _zgemm((b_as, a_as, columns, rows, depth, 1 + 0j, B, B.shape[1], A, A.shape[1], 0j, C, columns))


@kernel
def add_gram(H: Reals, scale: float, rows: Reals) -> None:
    """Add ``scale * rows.T @ rows`` to the upper triangle of `H`."""
    _dsyrk((_LOWER, PLAIN, len(H), len(rows), scale, rows, len(H), 1.0, H, len(H)))


@kernel
def factorise(H: Reals) -> bool:
    """Replace `H`'s upper triangle by its Cholesky factor; false if not positive definite."""
    info = np.zeros(1, np.int32)
    _dpotrf((_LOWER, len(H), H, len(H), info))
    return bool(info[0] == 0)


@kernel
def substitute(factor: Reals, x: Reals) -> None:
    """``x ← H⁻¹ x``, given the result of `factorise`."""
    _dtrsv((_LOWER, PLAIN, PLAIN, len(x), factor, len(x), x, 1))
    _dtrsv((_LOWER, TRANSPOSE, PLAIN, len(x), factor, len(x), x, 1))
