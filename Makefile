PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
LOWEST ?= build/lowest
GUIDES := $(addprefix docs/,quickstart.md spikes.md heartbeats.md earthquakes.md trades.md coefficients.md)
# Something of every layer, with no long fit.
QUICK := tests/test_docstrings.py tests/events/test_recording.py tests/events/test_timestamps.py \
	tests/drifts tests/engines/test_grid.py tests/simulation tests/fitting/test_plan.py \
	tests/released/test_surface.py

.PHONY: demo test test-quick test-lowest lint docs docs-examples pictures benchmarks notebooks clean

demo: $(READY)
	$(BIN)/pyro-excursions demo --out demo-output

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile

test-quick: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile $(QUICK)

# For example, PINS=torch==2.13.0 spares the download of an old PyTorch.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/lowest_versions.py $(PINS) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/pins.txt -e '.[test]'
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n auto --dist loadfile $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

docs-examples: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto -m guide tests/test_docs.py

pictures: $(READY)
	$(BIN)/python -m docs.tools.draw
	$(BIN)/python -m docs.tools.examples $(GUIDES)

benchmarks: $(READY)
	$(BIN)/pip install --quiet -c constraints.txt -e '.[benchmarks]'
	$(BIN)/python -m benchmarks

notebooks: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace notebooks/*.ipynb

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

clean:
	rm -rf $(VENV) build dist docs/generated
