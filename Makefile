PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-journeys test-gpu test-versions lint install

demo: install
	$(BIN)/trl-papo demo --output_dir runs/demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not journey and not gpu"

test-journeys: install
	$(BIN)/pytest -n 2 --dist worksteal tests/journeys tests/release tests/distributed/test_kills.py tests/distributed/test_launch.py \
		tests/evaluation/test_eval.py tests/test_tutorial.py tests/report/test_browser.py tests/distributed/test_sharded.py tests/gpu

# On the first visible GPU. Without one, every test is skipped.
test-gpu: install
	gpus=$${CUDA_VISIBLE_DEVICES-0}; CUDA_VISIBLE_DEVICES=$${gpus%%,*} $(BIN)/pytest -m gpu tests/gpu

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
