"""Both engines against the reference laws: python -m benchmarks.accuracy"""

import pyro_excursions as px
from tests.reference import CASES

METHODS = ("grid", "importance")


def worst_error(case, method: str) -> float:
    law = px.ExcursionLength(case.drift, case.delta, case.start, method=method)
    return float((law.log_prob(case.lengths) - case.log_density).abs().max())


if __name__ == "__main__":
    print(f"| law | {' | '.join(METHODS)} |\n|---|---|---|")
    for name, case in CASES.items():
        print(f"| `{name}` | {' | '.join(f'{worst_error(case, one):.3f}' for one in METHODS)} |")
