"""Each thread's working memory, from which kernels cut their blocks and scratch arrays."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from safebeam.numerics.arrays import Indices
from safebeam.numerics.lanes import WIDTH

Result = TypeVar("Result")


class _Arena(threading.local):
    def __init__(self) -> None:
        self._memory: Indices = np.zeros(WIDTH, np.intp)
        self._fitted: set[Hashable] = set()

    def run(
        self, kernel: Callable[..., Result], size: Hashable, work: Indices, *rest: Any
    ) -> Result:
        """``kernel(memory, work, *rest)``, whose need of memory depends on `size` alone.

        The kernel sets ``memory[0]`` to zero and cuts all that it needs. Given no `work`, it must
        touch none of that, so that such a call measures the need.
        """
        if (kernel, size) not in self._fitted:
            kernel(self._memory, work[:0], *rest)
            if (needed := (self._memory[0] + 1) * WIDTH) > len(self._memory):
                raw = np.zeros(needed + WIDTH, np.intp)
                aligned = -raw.ctypes.data // raw.itemsize % WIDTH
                self._memory = raw[aligned:]
            self._fitted.add((kernel, size))
        return kernel(self._memory, work, *rest)


arena = _Arena()
