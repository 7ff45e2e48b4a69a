PYTHON ?= python3
BIN := .venv/bin
# Real recordings in the SzCORE layout; docs/reference/data.md says where they come from.
DATA ?= ../shared/eeg
BACKGROUND ?= ../shared/background
TWINS ?= baby086+baby087
JOBS ?= 2
# tests/conftest.py gives the marks, and the order of the files.
PYTEST := $(BIN)/pytest -n $(JOBS) --dist loadfile --no-loadscope-reorder

CREDITS := --credit 'CHB-MIT Scalp EEG Database: Shoeb 2009, PhysioNet, ODC-By 1.0' \
    --credit 'Siena Scalp EEG Database: Detti 2020, PhysioNet, CC BY 4.0' \
    --credit 'EEG Motor Movement/Imagery Dataset: Schalk 2004, PhysioNet, ODC-By 1.0' \
    --credit 'Guinea-Bissau EEG: van Hees 2018, Zenodo 1252141, CC BY 4.0' \
    --credit 'Muse recordings: NeuroTechX eeg-notebooks, BSD-3-Clause'
BACKGROUND_CREDITS := --credit 'Infants asleep: Harmony 2023, OpenNeuro ds004577, CC0' \
    --credit 'EEG of children with and without ADHD: Nasrabadi 2020, doi:10.21227/rzfh-zn36, CC BY' \
    --credit 'LODE: Elce, Bernardi et al., DREAM database, CC BY 4.0' \
    --credit 'UCD Sleep Apnea Database: PhysioNet, ODC-By 1.0' \
    --credit 'Sleep-EDF: Kemp 2000, PhysioNet, ODC-By 1.0'

.PHONY: demo quick test check models seizure-model slow-onset-model

demo: .venv/.base
	$(BIN)/edge-run --demo

quick: .venv/.dev
	$(PYTEST) -m quick

test: .venv/.dev .venv-tflite/.done
	$(PYTEST)

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

models: seizure-model slow-onset-model

# Sums round differently on another number of threads, which would train another model.
seizure-model slow-onset-model: export OMP_NUM_THREADS = 1
seizure-model slow-onset-model: export TF_NUM_INTRAOP_THREADS = 1
seizure-model slow-onset-model: export TF_NUM_INTEROP_THREADS = 1

# Ten folds leave more people to learn from. Each montage's thresholds and figures come from the
# cross-validation's many people. It resumes, so delete runs/cv after a change to the code.
seizure-model: .venv/.dev
	$(BIN)/edge-train $(DATA) $(BACKGROUND) --out runs/seizure --overwrite \
	    --set folds=10 --set together=$(TWINS) $(CREDITS) $(BACKGROUND_CREDITS)
	$(BIN)/edge-convert runs/seizure --out edge/shipped/seizure --edgetpu
	$(BIN)/python -m convert.crossvalidation $(DATA) $(BACKGROUND) --out runs/cv --arch spectrogram \
	    --set together=$(TWINS) --seed 0 --seed 1 --seed 2 --leave-out chbmit --leave-out siena \
	    --jobs $(JOBS) --card edge/shipped/seizure

slow-onset-model: .venv/.dev
	rm -rf runs/episodes
	$(BIN)/edge-episodes $(DATA) --out runs/episodes
	$(BIN)/edge-train runs/episodes --task slow-onset --arch sentinel --out runs/slow-onset --overwrite \
	    --epochs 20 --set batch_size=32 --set step_s=0.5 --set seizure_share=0.5 $(CREDITS)
	$(BIN)/edge-convert runs/slow-onset --out edge/shipped/slow-onset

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
