"""The plan, from a table of facts."""

import pytest

from pyro_excursions import InputError
from pyro_excursions.fitting import plan as planning
from pyro_excursions.fitting.plan import Facts, Options

SHARED = Facts(5, 900, "grid", work=1e5)
DRIVEN = Facts(40, 900, "grid", own_laws=True, work=1e6)
LONG = Facts(40, 50_000, "grid", own_laws=True, work=5e7)
NET = Facts(150, 900, "grid", work=1e5)
NOISY = Facts(4, 100, "particles", smooth=False)


def begun(facts, options):
    return planning.plan_sampler(facts, options, "A reason.")


@pytest.mark.parametrize(
    ("facts", "sampler", "because"),
    [
        (SHARED, "nuts", "exact"),
        (DRIVEN, "nuts", "exact"),
        (LONG, "svi", "hours"),
        (NET, "svi", "parameters"),
        (NOISY, "svi", "noisy"),
    ],
)
def test_nuts_is_the_default_up_to_a_limit(facts, sampler, because):
    plan = begun(facts, Options())
    assert plan.sampler == sampler and because in plan.reasons["sampler"]


def test_long_trajectories_count_as_work():
    plans = (planning.plan_sampler(facts, Options(), "", False) for facts in (SHARED, DRIVEN))
    assert [plan.sampler for plan in plans] == ["nuts", "svi"]


def test_every_setting_has_a_value_and_a_reason():
    options = Options(warmup=0)
    plan = planning.plan_nuts(begun(SHARED, options), SHARED, options, False, True)
    assert (plan.warmup, plan.reasons["warmup"]) == (0, "It was asked for.")
    assert None not in plan.settings.values() and plan.settings.keys() == plan.reasons.keys()
    assert "draws = 500" in str(plan)
    assert planning.plan_second_run(plan, SHARED, options) is None
    assert planning.plan_second_run(plan, SHARED, Options()).independence_steps


@pytest.mark.parametrize(
    ("facts", "steps", "batch"),
    [(SHARED, 4000, 900), (LONG, 4000, 256), (Facts(3, 900, "grid", work=1e8), 600, 900)],
)
def test_svi_is_sized_by_the_work(facts, steps, batch):
    plan = planning.plan_svi(begun(facts, Options()), facts, Options(), True)
    assert (plan.steps, plan.batch_size) == (steps, batch)


def test_nuts_is_refused_on_a_noisy_likelihood():
    with pytest.raises(InputError, match="noisy"):
        planning.check_sampler(NOISY, "nuts")
