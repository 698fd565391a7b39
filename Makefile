# Each target makes its own virtual environment; only Python 3.11+ and make are needed.
PYTHON ?= python3

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint long faults mutants bench

demo: .venv-demo/installed
	.venv-demo/bin/toof up $(ARGS)

# The model, the protocol, the policies and the stored formats in two or three minutes, with no broker, browser or Docker.
quick: .venv/installed
	.venv/bin/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder -m 'not slow and not long' \
		tests/shared tests/helper tests/task tests/monitor/record tests/monitor/analysis tests/testbed/simulator $(ARGS)

test: lint
	.venv/bin/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# Tianshou asks for older versions of pandas and deepdiff than those that are pinned, though it works with these.
long: .venv-long/installed
	.venv-long/bin/pip install --quiet --no-deps -c constraints.txt tianshou
	.venv-long/bin/pytest -m long $(ARGS)

faults: .venv/installed
	.venv/bin/python tests/fault_sim.py $(ARGS)

mutants: .venv/installed
	.venv/bin/python tests/mutants.py $(ARGS)

# One of the scripts under benchmarks/: make bench NAME=learners
bench: .venv-bench/installed
	OPENBLAS_NUM_THREADS=1 .venv-bench/bin/python benchmarks/$(NAME).py $(ARGS)

.venv-demo/installed: PACKAGE = .
.venv/installed: PACKAGE = .[test]
.venv-long/installed: PACKAGE = .[test,long]
.venv-bench/installed: PACKAGE = .[bench]

%/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("TOOF needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet -c constraints.txt -e '$(PACKAGE)'
	@touch $@
