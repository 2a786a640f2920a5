"""The process in which Radler runs. It is run as a script and imports nothing of wsrs.

Standard input carries pickles: the set-up, and then one request for each minor cycle. Each request
is answered with the components found, the residual that they leave, and the number of iterations.
"""

import os
import pickle
import sys
from typing import Any, BinaryIO


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    import numpy as np
    import radler

    psf, beam_pixels, fixed = pickle.load(requests)
    settings: Any = radler.Settings()
    settings.trimmed_image_height, settings.trimmed_image_width = psf.shape
    # Radler needs only the ratio of beam to pixel, from which it picks its scales.
    pixel = settings.pixel_scale.x = settings.pixel_scale.y = 1e-6
    if fixed.pop("multiscale"):
        settings.algorithm_type = radler.AlgorithmType.multiscale
    while True:
        try:
            residual, changing = pickle.load(requests)
        except EOFError:
            return
        for name, value in (fixed | changing).items():
            setattr(settings, name, value)
        components = np.zeros_like(residual)
        minor_cycle = radler.Radler(settings, psf, residual, components, beam_pixels * pixel)
        minor_cycle.perform(0)
        reply = components, residual, minor_cycle.iteration_number
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Radler's log cannot be turned off
        serve(sys.stdin.buffer, pipe)
