"""The options that only a prediction has."""

from dataclasses import dataclass

from wsrs._settings.option import COUNT, SWITCH, option


@dataclass(frozen=True, kw_only=True)
class PredictionSettings:
    spectral_terms: int | None = option(
        None,
        COUNT,
        "fit a polynomial of N terms to each pixel's planes, and predict it at every channel",
        section="spectrum",
    )
    log_spectrum: bool = option(
        False, SWITCH, "make that a power law, curved from 3 terms", needs="spectral_terms"
    )
