"""The type of an array that JAX accepts."""

from typing import TypeAlias

import jax
import numpy as np

# Results are held as NumPy arrays, and go back into compiled functions as they are.
Array: TypeAlias = jax.Array | np.ndarray
