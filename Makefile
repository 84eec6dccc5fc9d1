PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
INTEROP_ENV ?= .venv-interop
BIN = $(VENV)/bin
# Any release of torch will do. On Linux, choose a CPU build to spare a large download.
TORCH ?= torch==2.13.0

.PHONY: demo test lint docs examples gallery bench interop

demo: $(VENV)/.core
	$(BIN)/qttnet bse --bits 9 --max-bond 100 --plot bse.png
	$(BIN)/qttnet bse --bits 20 --max-bond 200 --plot bse_huge.png

test: $(VENV)/.all
	$(BIN)/python -m pytest -n auto --dist worksteal

lint: $(VENV)/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.all
	$(BIN)/mkdocs build --strict --quiet

examples: $(VENV)/.all
	for script in examples/[0-9]*.py; do echo $$script; MPLBACKEND=Agg $(BIN)/python $$script || exit 1; done

# TUTORIALS="tree gw" redraws only those.
gallery: $(VENV)/.core
	$(BIN)/python docs/tools/redraw.py $(TUTORIALS)

bench: $(BENCH_VENV)/.peers
	$(BENCH_VENV)/bin/python -m benchmarks.compare $(CASES)
	$(BENCH_VENV)/bin/python -m benchmarks.scaling
	$(BENCH_VENV)/bin/python -m benchmarks.release

interop: $(INTEROP_ENV)/.triqs
	$(INTEROP_ENV)/bin/python -m pytest tests/interop

$(INTEROP_ENV)/.triqs: pyproject.toml
	@command -v micromamba > /dev/null || { echo "make interop needs micromamba, to install TRIQS from conda-forge"; exit 1; }
	test -d $(INTEROP_ENV)/conda-meta || micromamba create --quiet --yes --prefix $(abspath $(INTEROP_ENV)) --channel conda-forge 'python>=3.11' triqs triqs_tprf pip
	$(INTEROP_ENV)/bin/python -m pip install --quiet --editable . hypothesis pytest
	touch $@

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.all: $(VENV)/.core
	$(BIN)/pip install --quiet '$(TORCH)' --editable '.[cluster,docs,examples,lint,test]'
	touch $@

$(BENCH_VENV)/.peers: pyproject.toml
	$(PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/pip install --quiet '$(TORCH)' --editable .
	for peer in seemps teneva torchtt; do $(BENCH_VENV)/bin/pip install --quiet $$peer || echo "$$peer did not install"; done
	touch $@
