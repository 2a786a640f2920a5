"""Plots the time of `predict`, planning included, against its measured error, beside ducc0's.

    python benchmarks/time_against_accuracy.py [OBSERVATION ...] [--output FILE.png]

The sky is 100 sources, one of them in the corner. The error is against the exact sum, on 500 rows.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator
from observations import OBSERVATIONS, Observation, quickest, read_arguments

import wsrs

# The accuracies that are asked for, in single and in double precision.
EPSILONS = {False: [1e-2, 1e-3, 1e-4, 1e-5], True: [1e-6, 1e-8, 1e-10, 1e-12]}
COLOURS = {"ducc0": "tab:orange", "wsrs": "tab:blue"}


def measure(observation: Observation, threads: int, repeats: int) -> dict[str, tuple[float, float]]:
    """Each library's relative error and seconds."""
    rng, sky = np.random.default_rng(0), observation.image
    sources = np.append(rng.choice(sky.size, 99), 0)
    sky[...] = 0
    sky.flat[sources] = 1
    rows = rng.choice(len(observation.uvw), 500)
    exact = wsrs.direct.predict(
        observation.uvw[rows], observation.freq, sky.astype(float), observation.geometry
    )
    results = {}
    seconds = quickest(
        repeats,
        ducc0=lambda: results.update(ducc0=observation.run_ducc("predict", threads)),
        wsrs=lambda: results.update(
            wsrs=observation.run(observation.plan(threads=threads), "predict")
        ),
    )
    return {
        library: (np.linalg.norm(vis[rows] - exact) / np.linalg.norm(exact), seconds[library])
        for library, vis in results.items()
    }


def draw(axes: plt.Axes, name: str, threads: int, repeats: int) -> None:
    for double, epsilons in EPSILONS.items():
        points = []
        for epsilon in epsilons:
            observation = replace(OBSERVATIONS[name], epsilon=epsilon, double=double)
            points.append(measure(observation, threads, repeats))
            cells = (f"{key} {error:.1e} in {s:.2f} s" for key, (error, s) in points[-1].items())
            print(f"{name} at {epsilon:.0e}:", ", ".join(cells), flush=True)
        for library, colour in COLOURS.items():
            errors, seconds = zip(*(point[library] for point in points), strict=True)
            style, label = ("s--", "double") if double else ("o-", "single")
            axes.loglog(errors, seconds, style, color=colour, label=f"{library}, {label}")
    axes.invert_xaxis()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both", axis="y")
    axes.set(title=name, xlabel="measured relative error")


if __name__ == "__main__":
    arguments = read_arguments(
        __doc__, ["one-channel", "precise"], output="time-against-accuracy.png"
    )
    names = arguments.observations
    figure, panels = plt.subplots(
        1, len(names), figsize=(4.5 * len(names), 4), squeeze=False, layout="constrained"
    )
    for axes, name in zip(panels[0], names, strict=True):
        draw(axes, name, arguments.threads, arguments.repeats)
    panels[0, 0].set_ylabel("seconds")
    panels[0, 0].legend(fontsize="small")
    figure.savefig(arguments.output, dpi=90)
