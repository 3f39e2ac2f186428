"""The threads of the numerical libraries."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def numerical_libraries() -> Any:
    """The thread pools of NumPy's and SciPy's BLAS, which can be found only once they are loaded."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
