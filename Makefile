PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-versions lint install

demo: install
	$(BIN)/trl-papo demo --output_dir runs/demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal

test-versions:
	.ci/check_versions

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

# torch comes first because DeepSpeed's build looks for it.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt torch==2.13.0
	$(BIN)/pip install -c constraints.txt -e '.[dev]'
	touch $@
