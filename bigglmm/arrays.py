"""Names for array types. They tell the reader the dtype; NumPy's stubs misjudge it too often to check it."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Array = NDArray[Any]
