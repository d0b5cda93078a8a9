PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test compile lint

run: .venv/installed
	$(BIN)/python train.py
	$(BIN)/python evaluate.py

test: compile
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Fills the compile cache once, or each test process would do the same work.
compile: .venv/installed
	$(BIN)/python -c "import unfold; problem = unfold.load_problem('data/example.npz')[:2]; \
	[unfold.solver(method)(problem) for method in ('unfolded', 'search', 'exact')]"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -c constraints.txt -e ".[dev]"
	touch $@
