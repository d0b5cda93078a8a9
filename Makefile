PYTHON ?= python3
BIN := .venv/bin
# Without bytecode, every process would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test compile lint models

RUN := runs/$(shell date +%Y%m%d-%H%M%S)

# The two trainings take a core each, and share the teacher's designs.
run: .venv/installed
	echo wmmse_pdd default | xargs -n 1 -P 2 sh -c \
	'$(BIN)/python train.py model=$$0 output=$(RUN)/$$0 cache.threads=1'
	$(BIN)/python evaluate.py "model=[$(RUN)/wmmse_pdd,$(RUN)/default]" output=$(RUN)/report

# One test process per core, so a thread pool in each would only spin.
test: export OMP_NUM_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
test: compile
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Fills the compile cache once, on two cores, or each test process would do the same work.
compile: .venv/installed
	echo unfolded search,exact | xargs -n 1 -P 2 $(BIN)/python -c "import sys, unfold; \
	problem = unfold.load_problem('data/example.npz')[:2]; \
	[unfold.solver(method)(problem) for method in sys.argv[1].split(',')]"
	$(BIN)/python -c "import unfold.formulations; \
	unfold.solver()(unfold.formulations.PowerControl().source(unfold.Scenario()).draw(1))"

# Trains every shipped model from nothing, JOBS at a time, and puts them into MODELS once all are
# done.
SEED ?= 0
JOBS ?= 2
MODELS ?= unfold/models
RECIPES := experiment=unfolded experiment=unfolded_general experiment=unfolded_fast \
	experiment=wmmse_pdd model=gnn
models: export OMP_NUM_THREADS = 1
models: export OPENBLAS_NUM_THREADS = 1
models: compile
	echo $(RECIPES) | xargs -n 1 -P $(JOBS) sh -c \
	'$(BIN)/python train.py $$0 seed=$(SEED) output=$(RUN)/$${0#*=} cache.threads=1'
	mkdir -p $(MODELS)
	for recipe in $(RECIPES); do cp $(RUN)/$${recipe#*=}/model.npz $(MODELS)/$${recipe#*=}.npz; done

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -c constraints.txt -e ".[dev]"
	touch $@
