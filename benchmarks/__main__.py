"""Print the table of speeds, as ratios within this run: python -m benchmarks [PART ...]"""

import sys
from importlib import import_module

PARTS = ("importance", "peers", "grid", "plain", "simulator", "studies", "reading")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"There is no benchmark {min(unknown)}: choose from {', '.join(PARTS)}.")
    print("| work | against | ratio | target |\n|---|---|---|---|")
    for part in sys.argv[1:] or PARTS:
        for work, against, ratio, target in import_module(f"benchmarks.{part}").rows():
            print(f"| {work} | {against} | {ratio:.3g} | {target} |", flush=True)
