PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python

.PHONY: demo test validate lint notebooks docs

demo: $(VENV)/.installed
	$(RUN) -m tagmove demo

test: $(VENV)/.test
	$(RUN) -m pytest -n auto --maxprocesses 4

validate: $(VENV)/.test
	$(RUN) -m pytest -m slow -s --durations=10

notebooks: $(VENV)/.dev
	$(RUN) .ci/run_notebooks.py $(SAVE)

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build --strict
	@echo "Open build/site/index.html. Its search needs a server: $(RUN) -m http.server -b localhost -d build/site"

lint: $(VENV)/.dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) .ci/check_stan.py $(VENV)

$(RUN):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tagmove needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet -e . $(ALSO)
	@touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet -e ".[$*]" $(ALSO)
	@touch $@
