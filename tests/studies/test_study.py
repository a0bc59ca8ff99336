"""Summaries of a normal mean, whose posterior is known."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyro_excursions import InputError
from pyro_excursions.studies import Study, write_csv

Z = stats.norm.ppf(0.95)


def normal_means(sizes, *, w=2.0, runs=400, offset=0.0, claimed=1.0, rate=0.5, name="w"):
    """The errors have an sd of `size ** -rate`, and the posterior claims a multiple of that."""
    rng, size = np.random.default_rng(0), np.repeat(sizes, runs)
    error, sd = offset + rng.normal(size=size.size) / size**rate, claimed / size**rate
    columns = {name: w, "size": size, "run": np.tile(np.arange(runs), len(sizes))}
    columns |= {"parameter": name, "truth": w, "sd": sd, "width": 2 * Z * sd, "error": error}
    columns |= {"squared_error": error**2, "covered": 1.0 * (abs(error) < Z * sd)}
    columns |= {"rank": rng.binomial(99, stats.norm.cdf(-error / sd)), "rank_draws": 99}
    columns |= dict.fromkeys(["r_hat", "ess", "divergences", "seconds"], np.nan)
    return pd.DataFrame(columns | {"failure": None})


def test_the_summary_finds_the_known_bias_and_coverage_and_counts_failures():
    failed = pd.DataFrame([{"w": 2.0, "size": 100, "run": 400, "failure": "Broken"}])
    study = Study(pd.concat([normal_means([25, 100], offset=0.1), failed]))
    summary = study.summary()
    assert summary["runs"].tolist() == [400, 400] and summary["failed"].tolist() == [0, 1]
    assert repr(study) == "Study(801 runs in 2 condition(s), 1 failed)"
    sd = np.array([0.2, 0.1])
    coverage = stats.norm.cdf(Z - 0.1 / sd) - stats.norm.cdf(-Z - 0.1 / sd)
    for name, exact in {"bias": 0.1, "squared_error": 0.01 + sd**2, "coverage": coverage}.items():
        assert (abs(summary[name] - exact) < 4 * summary[f"{name}_se"]).all()
    assert np.allclose(summary["bias_se"], sd / 20, rtol=0.15)
    assert np.allclose(summary["width"], 2 * Z * sd)


def test_a_true_value_named_bias_is_kept_apart_from_the_bias():
    line = Study(normal_means([100], name="bias")).summary().iloc[0]
    assert line["true_bias"] == 2 and abs(line["bias"]) < 0.02


def test_calibration_tells_an_honest_posterior_from_a_narrow_one():
    assert Study(normal_means([50])).calibration()["inside_band"].all()
    assert not Study(normal_means([50], claimed=0.5)).calibration()["inside_band"].any()


@pytest.mark.parametrize(
    ("sizes", "claimed", "basis", "factor"),
    [
        ([10, 40, 160], 1.0, "interpolated", 1),
        ([5, 20], 1.0, "extrapolated", 1),
        ([10, 40, 160], 0.3, "interpolated", 1),
        ([10, 100, 1000], 2.0, "interpolated", 4),
    ],
)
def test_the_size_needed_is_the_known_one(sizes, claimed, basis, factor):
    study = Study(normal_means(sizes, claimed=claimed, runs=1000))
    answer = study.size_needed("w", 0.1).iloc[0]
    assert answer["size"] == pytest.approx(factor * (Z / 0.2) ** 2, rel=0.15)
    assert answer["basis"] == basis and answer["low"] <= answer["size"] <= answer["high"]
    assert study.size_needed("w", 0.2, relative=False)["size"][0] == pytest.approx(answer["size"])


def test_the_size_needed_at_either_extreme():
    stuck = Study(normal_means([10, 100, 1000], rate=0.0)).size_needed("w").iloc[0]
    assert (stuck["size"], stuck["basis"]) == (np.inf, "not shrinking")
    easy = Study(normal_means([1000, 2000])).size_needed("w").iloc[0]
    assert (easy["size"], easy["basis"]) == (1000, "smallest size suffices")
    with pytest.raises(InputError, match="relative=False"):
        Study(normal_means([10], w=0.0)).size_needed("w")
    with pytest.raises(InputError, match="parameters are w"):
        Study(normal_means([10])).size_needed("eta")


def test_plots_show_the_summary_and_keep_names_as_text():
    name = r"_$\nonsense{$"
    parts = [normal_means([10], name=name, w=w, claimed=w, runs=200) for w in (1.0, 3.0)]
    study = Study(pd.concat(parts))
    accuracy, ranks = study.plot(), study.plot_ranks()
    for figure in (accuracy, ranks):
        figure.savefig(io.BytesIO(), format="svg")
    assert [text.get_text() for text in accuracy.legends[0].texts] == [f"{name} = 1", f"{name} = 3"]
    for panel, measure in zip(
        accuracy.axes, ["bias", "squared_error", "width", "coverage"], strict=True
    ):
        drawn = [bars.lines[0].get_ydata()[0] for bars in panel.containers]
        assert drawn == study.summary()[measure].tolist()
    assert sum(bar.get_height() for bar in ranks.axes[0].containers[0]) == 200
    verdicts = [panel.get_title("left").split()[0] for panel in ranks.axes[1::2]]
    assert verdicts == ["Inside", "Outside"]


def test_csv_text_cannot_become_a_formula(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", " @x", "-a", "a\r=1", "plain"], "x": -1.5})
    write_csv(table, tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "' @x", "'-a", "a\r=1", "plain")
    assert set(numbers[1:]) == {"-1.5"}
    with pytest.raises(InputError, match="exists"):
        write_csv(table, tmp_path / "table.csv")
