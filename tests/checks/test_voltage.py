import numpy as np
import pytest

import pyro_excursions as px
from pyro_excursions import checks, drifts

SPIKES = [0.0, 1.0, 2.5]
WHERE = {"window": (0.01, 2.5), "points": 250, "draws": 20}


@pytest.mark.parametrize(("geometry", "w"), [("cycle", 6.0), ("passage", -6.0)])
def test_the_threshold_is_the_leaks_response_to_the_kernel(geometry, w):
    drift = drifts.OrnsteinUhlenbeck(2.0, 0.3) + drifts.History(w, 0.2)
    drift += drifts.Pulses(1.0, 0.3, [0.4, 1.7])
    process = px.ExcursionProcess(drift, 0.5, geometry=geometry)
    found, paths = (read(process, SPIKES, **WHERE) for read in (checks.voltage, checks.hidden_path))
    ages = np.where(found["time"] <= 1, found["time"], found["time"] - 1)
    exact = 6 * (np.exp(-2 * ages) - np.exp(-5 * ages)) / 3
    np.testing.assert_allclose(found["threshold"][0], exact, atol=1e-3)
    gap = found["threshold"] - found["voltage"]
    np.testing.assert_allclose(gap, paths if geometry == "cycle" else 0.5 - paths, atol=1e-12)
    assert abs(gap[:, -1]).max() < 0.1


def test_a_drift_that_is_no_leak_has_no_voltage():
    process = px.ExcursionProcess(lambda x, t: -(x**3), 0.5)
    with pytest.raises(checks.NotApplicable, match="leak plus inputs"):
        checks.voltage(process, SPIKES)
