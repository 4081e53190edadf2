"""``vmap`` with the batch axis last, so that a CPU's vector units, or a GPU's threads, run across the lanes.

``jax.vmap`` moves the batch axis to the front, which leaves XLA with inner loops over ten objects or two parameters.
Here the function is traced once and its operations are replayed with a trailing axis, and with tiny axes written out.
An operation with no rule of its own goes through ``jax.vmap``, so any function works. Custom derivatives are inlined,
so the result must not be differentiated.
"""

from jaxcal.runtime.lanes.cells import CPU, GPU, Style, styled
from jaxcal.runtime.lanes.replay import lanes_last

__all__ = ["CPU", "GPU", "Style", "lanes_last", "styled"]
