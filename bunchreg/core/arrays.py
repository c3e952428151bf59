"""Names for the array types in signatures."""

from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in most arithmetic, so these document more than they enforce.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Values: TypeAlias = Floats | pd.Categorical  # a variable: numbers, or labels
