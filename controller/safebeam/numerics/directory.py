"""Arrays that kernels reach by an address, so that each owner can have its own, of its own size.

A *directory* lists where the arrays of a named tuple lie. It does not keep them alive.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from safebeam.numerics.arrays import Indices


def directory(arrays: tuple[Any, ...]) -> Indices:
    """The address, shape and strides of each, which must be C-ordered."""
    return np.array([x for each in arrays for x in (each.ctypes.data, *each.shape, *each.strides)])


def reader(example: tuple[Any, ...]) -> Any:
    """For kernels: a function from a directory's address to a tuple like `example`."""
    kinds = numba.typeof(example)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        first, arrays, used = builder.inttoptr(values[0], values[0].type.as_pointer()), [], 0
        for kind in kinds:
            places = range(used, used := used + 1 + 2 * kind.ndim)
            data, *sizes = (builder.load(cgutils.gep(builder, first, j)) for j in places)
            array, size = context.make_array(kind)(context, builder), context.get_data_type
            data, itemsize = builder.inttoptr(data, array.data.type), size(kind.dtype)
            shape, strides = sizes[: kind.ndim], sizes[kind.ndim :]
            populate_array(array, data, shape, strides, context.get_abi_sizeof(itemsize), None)
            arrays.append(array._getvalue())
        return context.make_tuple(builder, kinds, arrays)

    return intrinsic(lambda typing, address: (kinds(numba.intp), lower))
