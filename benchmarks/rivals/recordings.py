"""The recordings, and one split of each that ours and the rivals both read."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_excursions as px

_MODELS = Path(__file__).parents[2] / "models"


@dataclass(frozen=True)
class Recording:
    """
    Attributes:
        tick: The step of its clock, in the file's unit.
        model: Ours: a built-in model's name, or a file.
        cut: If it is given, intervals that end by this time train, and later ones test.
        sides: Whether each trade's side is scored as well as its time.
        binned: Whether `tick` is only the rivals' bin, and ours trains on the file's finer times.
    """

    file: str
    tick: float
    model: str | Path
    rivals: tuple[str, ...]
    cut: float | None = None
    sides: bool = False
    binned: bool = False


_HEART = ("hdig", "hdig_local", "ar_garch_t", "gru")
_BURSTS = ("hawkes_exp", "etas", "etas_marks", "gru")
_NEURON = ("glm_reset", "glm_cosines", "glm_leaks", "glm", "glm_net")
RECORDINGS = {
    "heart_nsrdb": Recording("heart_nsrdb", 1 / 128, "rhythm", _HEART),
    "heart_tilt12726": Recording("heart_tilt12726", 1 / 250, "rhythm", _HEART),
    "heart_mitbih100": Recording("heart_mitbih100", 1 / 360, "rhythm", _HEART),
    "geyser": Recording("geyser", 1, "rhythm", ("hmm2", "hmm3", "gru")),
    "quakes_phuket": Recording("quakes_phuket", 0.01 / 86400, "aftershocks", _BURSTS),
    # This ETAS sums over every pair of events, which are too many here.
    "quakes_sanjacinto": Recording(
        "quakes_sanjacinto", 1e-8, "aftershocks", ("hawkes_exp", "gru", "gru_marks"), 2922
    ),
    "trades_btcusdt": Recording(
        "trades_btcusdt", 0.001, _MODELS / "trades.py", (*_BURSTS, "ar_garch_t"), sides=True
    ),
    "nerve": Recording("nerve", 0.01, "history", ("poisson", "hmm2", "hmm3", "gru")),
    "grasshopper1": Recording("grasshopper1_spikes", 1e-4, "stimulus", _NEURON),
    "mitral": Recording("mitral_spikes", 1e-3, _MODELS / "repeated_stimulus.py", _NEURON),
    "mitral_late": Recording("mitral_spikes", 1e-3, "stimulus", _NEURON, 1.4),
    "cortex_late": Recording("cortex_spikes", 5e-4, "stimulus", _NEURON, 14, binned=True),
}


@dataclass(frozen=True)
class Split:
    """
    Attributes:
        table: The events, with the training trials first and each set of ties as one.
        x: Every interval. The first `n` train, and `test` picks those that are scored.
        mark: Of the event that starts each interval, standardised, if marks are numbers.
    """

    recording: Recording
    table: pd.DataFrame
    x: np.ndarray
    n: int
    test: np.ndarray
    mark: np.ndarray | None
    stimulus: Path

    @property
    def tick(self) -> float:
        return self.recording.tick

    @property
    def edges(self) -> np.ndarray:
        """The two ends of each interval's tick, and the end of a tie's."""
        half = self.tick / 2
        return np.stack([self.x - half, self.x + half, np.full_like(self.x, half)])

    def events(self) -> tuple[px.Events, px.Events]:
        """The training events, and the test events with their history."""
        groups = [one for _, one in self.table.groupby("trial", sort=False)]
        trials = [px.Trial(one.time.to_numpy(), one.get("mark")) for one in groups]
        whole = px.Events(trials, tick=self.tick)
        if self.stimulus.exists():
            whole = whole.with_stimulus(px.read_stimulus(self.stimulus))
        if len(trials) == 1:
            train, test = whole.split(1 - (self.n + 0.5) / len(self.x))
        else:
            count, cut = sum(not one.held.any() for one in groups), self.recording.cut or -1
            late = [replace(t, given=int((t.times <= cut).sum())) for t in whole.trials[count:]]
            train, test = replace(whole, trials=whole.trials[:count]), replace(whole, trials=late)
        for ours, theirs in ((train, self.x[: self.n]), (test, self.x[self.test])):
            np.testing.assert_allclose(ours.intervals, theirs, rtol=0, atol=1e-8)
        return replace(train, tick=None) if self.recording.binned else train, test


def read(folder: Path, recording: Recording) -> Split:
    table, cut = pd.read_csv(folder / f"{recording.file}.csv"), recording.cut
    if "trial" not in table:
        table["trial"] = 1
    table = table.assign(held=table.trial % 2 == 0).sort_values(["held", "trial", "time"])
    table = table[table.groupby("trial").time.diff().round(9) != 0]
    if cut and table.held.any():
        table = table[table.held | (table.time <= cut)]
    x = -table.groupby("trial").time.diff(-1).round(9)
    starts, x = table[x > 0], x[x > 0].to_numpy()
    late = (starts.time + x).round(9).to_numpy() > (cut or 0)
    n = (~starts.held).sum() if starts.held.any() else (~late).sum() if cut else 7 * len(x) // 10
    column, mark = np.log(starts["size"]) if "size" in starts else starts.get("mark"), None
    if column is not None and pd.api.types.is_numeric_dtype(column):
        mark = ((column - column[:n].mean()) / column[:n].std()).fillna(0).to_numpy()
    stimulus = folder / f"{recording.file.removesuffix('_spikes')}_stimulus.csv"
    return Split(recording, table, x, int(n), late & (np.arange(len(x)) >= n), mark, stimulus)
