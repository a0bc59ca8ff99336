"""The hippocampus: 31 cells that train until 630 s and are tested until 900 s.

A score is in nats a spike above constant rates. The GLMs score bins and we score spikes, so the
two are paired by the second.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_excursions as px
from benchmarks.rivals.glms import coupled_glm

CUT, END = 630, 900
# The field's usual bins, and ones that resolve a burst, as a model in continuous time does.
_WIDTHS = {"coupled_glm_25ms": 0.025, "coupled_glm_5ms": 0.005}


class PlaceCells:
    def __init__(self, folder: Path) -> None:
        self.spikes = pd.read_csv(folder / "hippocampus_spikes.csv").query("time < @END")
        self.position = pd.read_csv(folder / "hippocampus_position.csv")
        self.early = (self.spikes.time < CUT).to_numpy()
        self.counts = self._by_second(self.spikes.time[~self.early])

    @staticmethod
    def _by_second(times, weights=None) -> np.ndarray:
        return np.histogram(times, np.arange(CUT, END + 1), weights=weights)[0]

    def events(self) -> tuple[px.Events, px.Events]:
        inputs = {"position": px.Signal(self.position.time.to_numpy(), self.position.x.to_numpy())}
        whole = px.Trial(self.spikes.time, self.spikes.mark, start=0.0, end=END, inputs=inputs)
        train, test = whole.select(self.early, end=CUT), replace(whole, given=self.early.sum())
        # Two cells first fire after the cut.
        cells = px.Events([whole]).mark_names
        return px.Events([train], silent_marks=cells), px.Events([test])

    def gains(self, pointwise: np.ndarray) -> np.ndarray:
        """By the second, from our scores of the stretches that end at each spike and at the end."""
        marks = self.spikes.mark
        rates = (pd.Series(self.early).groupby(marks.to_numpy()).sum() + 0.5) / CUT
        edges = np.append(self.spikes.time[self.early.sum() - 1 :], END)
        constant = np.append(np.log(rates[marks[~self.early]]), 0) - rates.sum() * np.diff(edges)
        return self._by_second(edges[1:], pointwise - constant)

    def _glm(self, width: float) -> np.ndarray:
        gains = coupled_glm(self.spikes, self.position, CUT, END, width)
        return gains.reshape(END - CUT, -1).sum(1)

    def rivals(self) -> dict[str, Callable[[], np.ndarray]]:
        return {name: partial(self._glm, width) for name, width in _WIDTHS.items()}
