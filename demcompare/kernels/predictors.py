"""Undoing the differences that TIFF takes along each row before it compresses."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel


@kernel
def restore_floats(rows: Array, out: Array) -> None:
    """Predictor 3, for float32 given as uint32. A row of bytes holds every cell's highest byte, then every second.

    rows: uint8[h, 4 * w], overwritten
    out: uint32[h, w], written
    """
    width = out.shape[1]
    for row in range(out.shape[0]):
        stored, line, total = rows[row], out[row], np.uint8(0)
        for i in range(stored.size):
            stored[i] = total = np.uint8(total + stored[i])
        first, second, third, fourth = stored, stored[width:], stored[2 * width :], stored[3 * width :]
        for i in range(width):
            line[i] = np.uint32(first[i]) << 24 | np.uint32(second[i]) << 16 | np.uint32(third[i]) << 8 | fourth[i]
