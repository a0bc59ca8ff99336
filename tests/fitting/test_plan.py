"""The plan, from a table of facts."""

import numpy as np
import pytest

from pyro_excursions import InputError
from pyro_excursions.fitting import plan as planning
from pyro_excursions.fitting.plan import Facts, Guidance, Options

SHARED = Facts(5, 900, "grid", work=1e5)
DRIVEN = Facts(40, 900, "grid", own_laws=True, work=1e6)
LONG = Facts(40, 50_000, "grid", own_laws=True, work=5e7)
NET = Facts(150, 900, "grid", work=1e5)
CELLS = Facts(107, 24_000, "grid", work=3.5e6, offsets=100)
NOISY = Facts(4, 100, "particles", smooth=False)


def begun(facts, options):
    return planning.plan_sampler(facts, options, "A reason.")


@pytest.mark.parametrize(
    ("facts", "sampler", "because"),
    [
        (SHARED, "nuts", "exact"),
        (DRIVEN, "nuts", "exact"),
        (LONG, "svi", "hours"),
        (CELLS, "nuts", "exact"),
        (NOISY, "svi", "noisy"),
    ],
)
def test_nuts_is_the_default_up_to_a_limit(facts, sampler, because):
    plan = begun(facts, Options())
    assert plan.sampler == sampler and because in plan.reasons["sampler"]


def test_long_trajectories_count_as_work():
    each = SHARED, DRIVEN, NET, CELLS
    plans = (planning.plan_sampler(facts, Options(), "", 0.01) for facts in each)
    assert [plan.sampler for plan in plans] == ["nuts", "svi", "svi", "nuts"]
    assert planning.plan_sampler(NET, Options(), "", 0.5).sampler == "nuts"


def test_every_setting_has_a_value_and_a_reason():
    options = Options(warmup=0)
    plan = planning.plan_nuts(begun(SHARED, options), SHARED, options, Guidance(3, 0.6))
    assert (plan.warmup, plan.reasons["warmup"]) == (0, "It was asked for.")
    assert None not in plan.settings.values() and plan.settings.keys() == plan.reasons.keys()
    assert "draws = 500" in str(plan)


@pytest.mark.parametrize(
    ("guidance", "split", "mass"),
    [
        (Guidance(1, 0.5, transported=True), True, "unit"),
        (Guidance(1, 0.01, transported=True), False, "unit"),
        (Guidance(1, 0.5, misfit=0.4), True, "unit"),
        (Guidance(1, 0.5, misfit=2.0), False, "unit"),
        (Guidance(1, 0.01, misfit=2.0), False, "unit"),
        (Guidance(1, 0.01, misfit=50.0), None, "diagonal"),
    ],
)
def test_split_hmc_needs_a_good_gaussian_and_a_mass_matrix_a_poor_one(guidance, split, mass):
    plan = planning.plan_nuts(begun(DRIVEN, Options()), DRIVEN, Options(), guidance)
    assert (plan.settings.get("split_hmc"), plan.mass_matrix) == (split, mass)


@pytest.mark.parametrize("batched", [False, True])
def test_many_parameters_get_a_trajectory_at_every_draw_however_close_the_gaussian(batched):
    guidance = Guidance(1, 0.6, batched=batched, misfit=0.4)
    plan = planning.plan_nuts(begun(DRIVEN, Options()), DRIVEN, Options(), guidance)
    assert (plan.trajectory_every, plan.independence_steps) == (1, 0)


def test_only_a_default_fit_ends_with_a_search_that_is_slow_and_has_not_converged():
    stiff = Facts(43, 2000, "grid", own_laws=True, work=1e8)

    def sampler(facts, asked, reached):
        return planning.plan_sampler(facts, Options(asked), "", reached=reached).sampler

    assert sampler(stiff, "auto", False) == "map"
    assert sampler(stiff, "auto", True) == sampler(stiff, "svi", False) == "svi"
    assert sampler(LONG, "auto", False) == "svi"


def test_costly_chains_end_when_they_pass_or_cannot():
    assert planning.stops_when_enough(DRIVEN, Options())
    assert not planning.stops_when_enough(DRIVEN, Options(draws=500))
    assert not planning.stops_when_enough(SHARED, Options())
    by_paths = Facts(5, 900, "importance", work=1e5)
    assert planning.stops_when_enough(by_paths, Options())
    first = begun(by_paths, Options())
    assert planning.plan_nuts(first, by_paths, Options(), Guidance(3, 0.6)).draws == 500
    cases = (200, 1.005, 450), (200, 1.02, 450), (200, 1.005, 300), (500, 1.2, 9), (1000, 1.02, 450)
    assert [planning.draws_wanted(*one) for one in cases] == [200, 250, 250, 500, 1000]


def test_nuts_by_name_makes_a_trajectory_for_every_draw():
    usual, named = (
        planning.plan_nuts(begun(SHARED, options), SHARED, options, Guidance(3, 0.6))
        for options in (Options(), Options("nuts"))
    )
    assert (usual.trajectory_every, named.trajectory_every) == (10, 1)
    assert "independence Metropolis" in usual.reasons["sampler"]


def test_a_poorer_mixture_gets_a_longer_warm_up_and_deeper_trees():
    first = begun(SHARED, Options())
    plans = [
        planning.plan_nuts(first, SHARED, Options(), Guidance(1, share))
        for share in (0.6, 0.1, 0.01)
    ]
    for name in ("warmup", "max_tree_depth"):
        assert np.diff([plan.settings[name] for plan in plans]).min() > 0
    assert not plans[-1].independence_steps and plans[-1].mass_matrix == "full"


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


@pytest.mark.parametrize(
    ("facts", "draws", "misfit", "rounds"),
    [(DRIVEN, None, 30, 12), (DRIVEN, 15, 30, 2), (SHARED, None, 0.5, 0), (NET, None, 30, 0)],
)
def test_a_transport_map_is_learnt_only_where_it_pays(facts, draws, misfit, rounds):
    assert planning.transport_rounds(facts, Options(draws=draws), misfit) == rounds


def test_a_few_groups_earn_a_map_however_normal_the_mode_looks():
    rounds = [
        planning.transport_rounds(
            Facts(23, 1600, "grid", offsets=16, fewest_groups=n), Options(), 0
        )
        for n in (4, 16)
    ]
    assert rounds == [12, 0]


def test_one_bent_parameter_earns_a_hierarchy_a_map_where_many_slight_errors_do_not():
    cells = Facts(23, 3840, "grid", work=1e6, offsets=16)
    rounds = [planning.transport_rounds(cells, Options(), 1.6, bend=bend) for bend in (0.1, 1.7)]
    assert rounds == [0, 12]
