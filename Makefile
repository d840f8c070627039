# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)
ASSEMBLED := build/assembled

.PHONY: demo test lint install

demo: .venv/has-train
	$(BIN)/python train.py --out $(DEMO)
	$(BIN)/python evaluate.py $(DEMO) cpr random shortest-path pp --tests 0-8 --levels 0-2 --out $(DEMO)/report
	@echo "See the learning curves with: $(BIN)/tensorboard --logdir runs"

test: .venv/has-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# mypy needs the package as it is installed, with agents/ and wrappers/ inside it.
lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(ASSEMBLED) && mkdir -p $(ASSEMBLED)
	cp -R flatgym train.py evaluate.py $(ASSEMBLED) && cp -R agents wrappers $(ASSEMBLED)/flatgym
	cd $(ASSEMBLED) && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache .

install: .venv/has-train

.venv/has-train: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable '.[train]'
	touch $@

.venv/has-dev: .venv/has-train
	$(INSTALL) --editable '.[train,ray,dev]'
	touch $@
