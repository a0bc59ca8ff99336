import json
import re
from dataclasses import replace

import pytest

import pyro_excursions as px
from pyro_excursions.report import write_summary
from pyro_excursions.report.estimates import rounded
from tests.checks.fits import altered, by_nuts, driven, multivariate


def page_of(fit, folder):
    px.write_report(fit, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def titles(page):
    assert "could not be made" not in page
    return set(re.findall(r'<img alt="([^"]+)" src="data:image/png', page))


def test_the_report_is_ordered_self_contained_and_escaped(tmp_path):
    attack = "<script>alert(1)</script>"
    fit = altered(by_nuts(), events=replace(by_nuts().events, source=attack, notes=(attack,)))
    page = page_of(fit, tmp_path)
    order = [
        px.checks.verdict(fit).headline,
        "<h2>Estimates",
        "Held-out score",
        "<img",
        'id="next"',
    ]
    assert sorted(order, key=page.index) == order
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert titles(page) >= {
        "Intervals",
        "The hidden path",
        "The drift",
        "Simulated paths",
        "Chains",
        "Pairs of parameters",
        "Priors and posteriors",
    }
    with pytest.raises(px.InputError, match="exists"):
        px.write_report(fit, tmp_path / "report.html")


def test_a_driven_fit_shows_its_filter_and_rate(tmp_path):
    assert titles(page_of(driven(), tmp_path)) >= {"Filters", "Rate over time"}


def test_a_multivariate_fit_leaves_out_what_does_not_apply(tmp_path):
    page = page_of(multivariate(), tmp_path)
    assert titles(page) >= {"Coupling", "The hidden path", "Optimisation"}
    assert "The drift" not in titles(page)
    assert "<b>x</b>" not in page


def test_the_summary_is_strict_json(tmp_path):
    summaries = []
    for fit in (by_nuts(), driven()):
        write_summary(fit, tmp_path / "summary.json", overwrite=True)
        text = (tmp_path / "summary.json").read_text()
        summaries.append(json.loads(text, parse_constant=pytest.fail))
    nuts, mode = summaries
    assert nuts["parameters"]["w"] == by_nuts().summary().loc["w"].to_dict()
    assert nuts["heldout_log_density"] == by_nuts().heldout_score.mean
    assert nuts["ess_per_second"] > 0
    assert nuts["audit"]["passed"]
    assert mode["heldout_log_density"] is mode["ess_per_second"] is None
    assert mode["parameters"]["stimulus_weights[0]"]["sd"] is None


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (1.23456, 0.012, "1.235"),
        (12345.6, 230, "12350"),
        (-0.001, 5, "0.0"),
        (1.234e-9, 2e-11, "1.234e-09"),
    ],
)
def test_estimates_are_rounded_to_their_uncertainty(value, sd, text):
    assert rounded(value, sd) == text
