"""Tables of choices and response times."""

import numpy as np
import pandas as pd
import pytest

import pyro_excursions as px
from pyro_excursions.events.choices import table_of_choices, upper_and_lower

TABLE = pd.DataFrame(
    {
        "subj_idx": [7, 3, 7, 3, 7],
        "Stim": ["a", "b", "b", "a", "a"],
        "rt": [0.5, 0.75, 1.25, 0.25, 1.0],
        "response": [1, 0, 0, 1, 1],
        "onset_1": [0.0, 0.1, 0.2, 0.3, 0.4],
    }
)


def test_each_subject_is_a_sequence_with_the_other_columns(tmp_path):
    TABLE.to_csv(tmp_path / "rts.csv", index=False)
    events = px.read_events(tmp_path / "rts.csv")
    assert [trial.label for trial in events.trials] == ["3", "7"] and events.unit == "s"
    wanted = TABLE.sort_values("subj_idx", kind="stable").astype({"subj_idx": str, "response": str})
    assert table_of_choices(events).to_dict("list") == wanted.to_dict("list")


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (TABLE.assign(rt=1000 * TABLE["rt"]), {"unit": "ms"}),
        (TABLE.assign(rt=1000 * TABLE["rt"]).rename(columns={"rt": "RT (ms)"}), {}),
        (TABLE.assign(rt=TABLE["rt"] * (2 * TABLE["response"] - 1)), {}),
        (TABLE.rename(columns={"response": "correct"}), {}),
        (TABLE.assign(time=range(5)), {"kind": "choices"}),
        (
            TABLE.rename(columns={"rt": "x", "response": "key"}),
            {"kind": "choices", "column": "x", "mark_column": "key"},
        ),
    ],
)
def test_other_spellings_of_one_table(table, options):
    found, wanted = (
        table_of_choices(one) for one in (px.read_events(table, **options), px.read_events(TABLE))
    )
    pd.testing.assert_frame_equal(found[wanted.columns], wanted)


def test_what_was_read_as_events_still_is():
    assert px.read_events(TABLE[["rt", "response"]], kind="intervals").trials[0].marks is None
    timed = px.read_events(TABLE[["rt", "response"]].assign(time=np.arange(5) * 2.5))
    assert timed.intervals.tolist() == [2.5] * 4


@pytest.mark.parametrize("code", [-999, np.nan])
def test_a_row_without_a_response_lasts_until_its_deadline(code):
    table = TABLE.assign(rt=[0.5, code, 1.25, 0.25, 1.0], response=[1, 0, -1, 1, 1])
    first = px.read_events(table.assign(deadline=2.0)).trials[0]
    assert (first.intervals.tolist(), first.marks[1:].tolist()) == ([2.0, 0.25], ["none", "1"])
    assert any("Left out 1 row" in note for note in px.read_events(table, missing="skip").notes)


@pytest.mark.parametrize(
    "pair", [("10", "9"), ("1", "-1"), ("correct", "error"), ("upper", "lower"), ("go", "none")]
)
def test_which_response_is_the_upper_bound(pair):
    assert upper_and_lower(pair) == upper_and_lower(pair[::-1]) == pair


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rt": 1000 * TABLE["rt"]}, "seem to be in ms"),
        ({"response": [0, 1, 2, 1, 0]}, "3 kinds of response"),
        ({"rt": [0.5, 0, 1, 1, 1]}, "is 0 at row 2"),
        ({"rt": [-0.5, 1, 1, 1, 1]}, "not positive at row 1"),
        ({"rt": [0.5, "slow", 1, 1, 1]}, "no number at row 2"),
        ({"rt": [0.5, -999, 1, 1, 1]}, "'deadline'"),
        ({"deadline": 1.1}, "after its deadline at row 3"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(px.InputError, match=message):
        px.read_events(TABLE.assign(**changes))


def test_a_column_that_few_rows_fill_is_still_numbers(tmp_path):
    table = pd.concat([TABLE] * 200, ignore_index=True)
    table.loc[[3, 507], "onset_9"] = 0.25
    table.to_csv(tmp_path / "rts.csv", index=False)
    trials = px.read_events(tmp_path / "rts.csv").trials
    assert sum(np.nansum(trial.values["onset_9"]) for trial in trials) == 0.5
