import os

os.environ["MPLBACKEND"] = "Agg"

import jaxcal  # noqa: E402, F401  (turns on float64 before any test makes an array)
