# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
INSTALL := $(PIP) --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)
ASSEMBLED := build/assembled

.PHONY: demo install test test-oldest test-newest lint site assembled

demo: .venv/has-train
	$(BIN)/python train.py --preset demo --out $(DEMO)
	$(BIN)/python evaluate.py $(DEMO) shortest-path idle uncontested cpr --tests 0-2 --out $(DEMO)/report
	@echo "See the learning curves with: $(BIN)/tensorboard --logdir runs"

install: .venv/has-train

test: .venv/has-dev
	$(PYTEST)

# The tests that lean on libraries, with each library at its lower bound in pyproject.toml.
test-oldest: .venv/has-dev
	rm -rf build/oldest
	$(PIP) --no-deps --no-compile --target build/oldest $$($(BIN)/python .ci/oldest.py)
	PYTHONPATH="$$PWD/build/oldest" $(PYTEST) --disable-plugin-autoload -p xdist \
		tests/release tests/rendering tests/scenarios/test_saves.py

# RLlib pins gymnasium, so the newest one goes in a folder of its own.
test-newest: .venv/has-dev
	$(PIP) --no-deps --upgrade --target build/newest gymnasium
	PYTHONPATH=build/newest $(PYTEST) tests/wrappers/test_conformance.py tests/wrappers/test_dispatch.py

lint: .venv/has-dev assembled
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(ASSEMBLED) && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache .
	cd $(ASSEMBLED) && ../../$(BIN)/lint-imports --no-logo ../../pyproject.toml --no-cache

site: .venv/has-dev assembled
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "Open build/site/index.html"

# Tools that read the source need the package as it is installed, with agents/ and wrappers/ inside it.
assembled:
	rm -rf $(ASSEMBLED) && mkdir -p $(ASSEMBLED)
	cp -R flatgym train.py evaluate.py $(ASSEMBLED) && cp -R agents wrappers $(ASSEMBLED)/flatgym

.venv/has-train: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable '.[train]'
	touch $@

.venv/has-dev: .venv/has-train
	$(INSTALL) --editable '.[train,ray,dev]'
	touch $@
