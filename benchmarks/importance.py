"""Speed and accuracy of the importance engine. Run as `python -m benchmarks.importance`."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts import Constant, History, OrnsteinUhlenbeck
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.importance import ImportanceEngine
from tests.reference import CASES, KICKS, SIGNED, Case, make_law, tensor

# Reference laws as rate, bias, and the kernel's weight and decay time.
_HISTORY_FORMS = {
    "ou": [1.0, 0.0, 0.0, 1.0],
    "history": [1.0, 0.0, 2.0, 2.0],
    "receptor": [9.7, 3.4, 16.0, 0.13],
    "regular": [4.0, -1.0, 14.0, 0.4],
}


def _alone(lengths: Tensor) -> Tensor:
    return torch.zeros(len(lengths), dtype=torch.long)


def _ou_lengths(count: int) -> Tensor:
    """Lengths at evenly spaced quantiles of the `ou` law, between its 0.1% and 99.9%."""
    case = CASES["ou"]
    levels = np.linspace(0.001, 0.999, count)
    return tensor(np.interp(-np.log1p(-levels), -case.log_survival, case.lengths))


def _ou_law() -> Law:
    return make_law(OrnsteinUhlenbeck(tensor(1.0).requires_grad_()), tensor(0.5).requires_grad_())


def _seconds(engine: ImportanceEngine, lengths: Tensor, repeats: int) -> float:
    """The least CPU time for value and gradient."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        engine.log_density(_ou_law(), lengths, _alone(lengths)).sum().backward()
        times.append(time.process_time() - start)
    return min(times)


def rows() -> list[tuple[str, str, float, str]]:
    """Work, what it is set against, the ratio, and its target."""
    lengths, engine = _ou_lengths(10_000), ImportanceEngine()
    tuned = _seconds(engine.tuned(_ou_law(), lengths, _alone(lengths)), lengths, 10)
    printed = ImportanceEngine(num_paths=200, num_steps=100, estimator="vervaat")
    # Batches that need no recomputing for the gradient are Algorithm 1 at its fastest.
    baseline = sum(_seconds(printed, batch, 1) for batch in lengths.split(100))
    few, many = (_seconds(engine, _ou_lengths(count), 5) for count in (1_000, 100_000))
    return [
        (
            "Importance, tuned, 10,000 OU intervals",
            "Algorithm 1, 200 paths of 100 steps",
            baseline / tuned,
            "50 times faster",
        ),
        (
            "Importance, 100,000 intervals of one law",
            "1,000 intervals",
            many / few,
            "at most 5 times the time",
        ),
    ]


def _errors(engine: ImportanceEngine, case: Case) -> tuple[Tensor, Tensor, Tensor]:
    arguments = (case.law, case.lengths, _alone(case.lengths))
    density, accuracy = engine.log_density_and_accuracy(*arguments)
    survival = engine.log_survival(*arguments)
    return (
        (density - case.log_density).abs(),
        (survival - case.log_survival).abs(),
        accuracy.trusted,
    )


def _mass(case: Case) -> float:
    logs = tensor(np.linspace(math.log(0.02), math.log(1.3 * case.lengths[-1]), 2000))
    density = ImportanceEngine().log_density(case.law, logs.exp(), _alone(logs))
    return float(torch.trapezoid((density + logs).exp(), logs))


def _gradient_gap(name: str, parameters: list[float]) -> float:
    """The worst gap to a central difference, as a share of it, or of 0.4 if that is more."""
    lengths, point = CASES[name].lengths[:6], tensor([*parameters, CASES[name].delta])

    def density(p: Tensor) -> Tensor:
        law = make_law(OrnsteinUhlenbeck(p[0]) + Constant(p[1]) + History(p[2], p[3]), p[4])
        return ImportanceEngine().log_density(law, lengths, _alone(lengths))

    found, gaps = torch.autograd.functional.jacobian(density, point).T, []
    for nudge in (1e-5, 1e-4, 1e-3):
        nudges = nudge * torch.eye(len(point), dtype=torch.float64)
        changes = torch.stack([density(point + e) - density(point - e) for e in nudges])
        expected = changes / (2 * nudge)
        gaps.append(float(((found - expected) / expected.abs().clamp(min=0.4)).abs().max()))
    return max(gaps)


def main() -> None:
    torch.set_num_threads(1)
    print("paths    laws     rms 1-6  worst 1-6  worst 7th  survival  untrusted")
    kinds = {
        regime: [case for case in CASES.values() if case.regime == regime]
        for regime in ("mild", "stiff", "extreme")
    } | {"kicks": list(KICKS.values())}
    for paths in (None, 8192):
        for regime, cases in kinds.items():
            engine = ImportanceEngine(paths)
            found = [_errors(engine, case) for case in cases]
            density, survival, trusted = map(torch.stack, zip(*found, strict=True))
            print(
                f"{paths or 'default':<8} {regime:<8} {density[:, :6].square().mean().sqrt():7.3f}"
                f"{density[:, :6].max():11.3f}{density[:, 6].max():11.3f}{survival.max():10.3f}"
                f"{int((~trusted).sum()):11}"
            )
    masses = [_mass(case) for case in kinds["mild"]]
    print(f"Mass of the mild laws: {min(masses):.3f} to {max(masses):.3f}")
    law = make_law(lambda x, t: 0.4 - x, 0.5, geometry="signed")
    lengths, signs, truth = (tensor(SIGNED[k].tolist()) for k in ("length", "sign", "log_density"))
    signed = ImportanceEngine(8192).log_density(law, lengths, _alone(lengths), signs)
    print(f"Signed law, 8,192 paths: worst error {(signed - truth).abs().max():.3f}")
    for name, parameters in _HISTORY_FORMS.items():
        print(f"Gradient of {name}: within {_gradient_gap(name, parameters):.2%} of differences")
    for work, against, ratio, target in rows():
        print(f"{work}, against {against}: {ratio:.1f} (target: {target})")


if __name__ == "__main__":
    main()
