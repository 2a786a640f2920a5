"""The examples' simulated HI galaxy: `may, november = galaxy.observe(tmp_path)`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
from simulated_galaxy import *  # noqa: F403
