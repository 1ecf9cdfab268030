PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-journeys test-versions lint install

demo: install
	$(BIN)/trl-papo demo --output_dir runs/demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not journey"

test-journeys: install
	$(BIN)/pytest -n 2 --dist worksteal tests/journeys tests/release tests/distributed/test_kills.py tests/distributed/test_launch.py \
		tests/evaluation/test_eval.py tests/test_tutorial.py tests/report/test_browser.py

test-versions: install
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
