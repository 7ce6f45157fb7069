"""The types of NumPy's arrays, as the estimators use them."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool]
