"""The examples' simulated HI galaxy, as in `may, november = galaxy.observe(tmp_path)`.

`galaxy.line_cube` is the example that images and measures it.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
import line_cube  # noqa: F401
from simulated_galaxy import *  # noqa: F403
