PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
SUITESPARSE := $(patsubst %/cholmod.h,%,$(firstword $(wildcard $(addsuffix /cholmod.h, \
	/usr/include/suitesparse /usr/local/include/suitesparse /opt/homebrew/include/suitesparse))))

.PHONY: demo test lint benchmark install

demo: install
	$(BIN)/graem demo

test: install $(VENV)/.dev
	$(BIN)/pytest

lint: install $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(INSTALL) --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks $(ARGS)

install: $(VENV)/.installed $(if $(SUITESPARSE),$(VENV)/.cholmod)

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	touch $@

$(VENV)/.cholmod: $(VENV)/.installed
	SUITESPARSE_INCLUDE_DIR=$(SUITESPARSE) $(INSTALL) --editable '.[cholmod]' \
		|| echo "The cholmod extra did not build, so SciPy's SuperLU will be used."
	touch $@
