"""The checks, the plots and the verdict of a model of choices."""

import json

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.report import write_summary
from pyro_excursions.report.gallery import gallery
from tests.checks.fits import quick_fit


def fitted(events):
    model = process(dist.Normal(6.0, 1e-3))
    return quick_fit(events, model, sampler="map", checks=False)


def process(weight=6.0, *, extra=0.0, **options):
    return px.ChoiceProcess(drifts.Column("coherence", weight) + extra, 1.0, delay=0.3, **options)


def table_from(truth, **columns):
    table = px.table_of_choices(px.datasets.choices(1500)).assign(**columns)
    table["rt"] = 0.5
    return truth.simulate_each([truth], px.read_events(table), np.random.default_rng(0))[0]


@pytest.fixture(scope="module")
def right():
    return fitted(table_from(process(), deadline=2.0))


def test_the_summaries_are_the_tables_and_their_replicas_follow_the_formulas(right):
    found, table = px.checks.choices(right), px.table_of_choices(right.events)
    shares = pd.crosstab(table["coherence"], table["response"], normalize="index")
    np.testing.assert_allclose(found["share"].observed, shares[["1", "-1", "none"]])
    upper = table[table["response"] == "1"].groupby("coherence")["rt"]
    median = found["quantiles"].observed.sel(response="1", quantile=0.5)
    np.testing.assert_allclose(median, upper.median().where(upper.size() >= 5))
    late = px.ChoiceTime(0.0, 1.0, delay=0.3).log_survival(2.0).exp()
    drawn = found["share"].replicated.sel(condition=0.0).mean("draw")
    np.testing.assert_allclose(drawn, [(1 - late) / 2, (1 - late) / 2, late], atol=0.02)


def test_conditions_may_be_several_columns_or_none(right):
    assert px.checks.choices(right, [])["share"].observed.shape == (1, 3)
    both = px.checks.choices(right, ["coherence", "deadline"])["share"].observed
    assert both["condition"][0] == "-0.4, 2"
    with pytest.raises(px.InputError, match="no column 'dose'"):
        px.plots.psychometric(right, "dose")


def test_a_right_model_passes_and_gets_its_fields_report(right, tmp_path):
    levels = {one.topic: one.level for one in px.checks.verdict(right).model}
    # The KS band is for 95%, so a right model gets its caution one time in twenty.
    assert levels.pop("ks") != "problem" and levels == {"choices": "ok", "response_times": "ok"}
    pictures = [one for section in gallery(right).values() for one in section]
    assert all(one.png and not one.remarks for one in pictures)
    assert {"Psychometric curve", "The evidence"} <= {one.title for one in pictures}
    write_summary(right, tmp_path / "summary.json")
    assert json.loads((tmp_path / "summary.json").read_text())["data"]["choices"] == 1500


@pytest.mark.parametrize(
    ("truth", "topic", "advice"),
    [
        (process(2.0), "choices", "formulas for v"),
        (process(sv=2.5), "response_times", "sv"),
        (process(extra=drifts.PreviousSigns([0.6])), "repetition", "PreviousSigns"),
        (process(), "subjects", "(1|subject)"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_the_verdict_names_what_the_model_lacks(truth, topic, advice):
    if topic == "subjects":
        made = px.table_of_choices(table_from(truth))
        subject = np.arange(len(made)) % 3
        events = px.read_events(made.assign(subject=subject, rt=made["rt"] + 0.1 * subject))
    else:
        events = table_from(truth, subject=np.arange(1500) // 50)
    findings = {one.topic: one for one in px.checks.verdict(fitted(events)).model}
    assert findings[topic].level != "ok" and advice in findings[topic].advice


def test_the_evidence_rests_then_runs_to_the_chosen_bound():
    events = px.read_events(pd.DataFrame({"rt": [0.5, 0.42], "response": [1, -1]}))
    closing = px.ChoiceProcess(0.7, drifts.LinearBound(1.0, 0.5), 0.6, delay=0.3)
    paths = px.checks.decision_paths(closing, events, rows=[0, 1], points=101, draws=400)
    np.testing.assert_allclose(paths[:, :, :50], 0.2)
    np.testing.assert_allclose(paths[:, :, -1].mean("draw"), [0.9, -0.94], atol=1e-3)
    # The distance from the bound is that of a Brownian bridge in three dimensions.
    bridge = np.random.default_rng(0).normal([0.4, 0, 0], 0.05**0.5, (100_000, 3))
    assert abs(paths[:, 0, 80].mean() - (0.95 - np.linalg.norm(bridge, axis=1).mean())) < 0.04


def test_other_models_have_no_choices():
    with pytest.raises(px.checks.NotApplicable):
        px.checks.decision_paths(px.ExcursionProcess(0.0, 1.0), px.datasets.grasshopper())
