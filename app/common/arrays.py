"""Array types. In every array the last axis runs over parallel trials, or over one patient from each.

With that axis last, a sum over arms or strata adds whole contiguous rows, which is what NumPy does fastest.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]

# Two numbers closer than this are tied.
TIE = 1e-9
