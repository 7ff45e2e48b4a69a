PYTHON ?= python3
BIN := .venv/bin
# Real recordings in the SzCORE layout; docs/training.md says where they come from.
DATA ?= ../shared/eeg

.PHONY: demo test check models

demo: .venv/.base
	$(BIN)/edge-run --demo

test: .venv/.dev .venv-tflite/.done
	$(BIN)/pytest -n 2 --dist loadfile

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv installs the large training stack several times faster than pip does.
.venv/.dev: .venv/.base
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[dev]'
	touch $@

# tflite-runtime needs NumPy 1 and Python 3.11, so it gets an environment of its own. Its tests skip without.
.venv-tflite/.done: .venv/.dev
	if $(BIN)/uv venv --quiet --clear --python 3.11 .venv-tflite; then \
	    $(BIN)/uv pip install --quiet --compile-bytecode --python .venv-tflite/bin/python --editable '.[tflite-runtime]' \
	    && touch $@; \
	fi
