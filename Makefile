# The first target to run makes a virtual environment in .venv and installs the project there.
PYTHON ?= python3
BIN := .venv/bin
# `make demo AN4=path/to/an4` uses your own copy of the corpus.
AN4 ?=
RUN ?= runs/demo

# The demo, the tests and the benchmarks find real speech in the folder that E2E_CORPORA names.
ifneq ($(wildcard ../shared/corpora),)
E2E_CORPORA ?= $(abspath ../shared/corpora)
export E2E_CORPORA
endif

.PHONY: install demo test test-gpu test-lowest test-small lint bench

install: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev,synth]"
	touch $@

demo: install
	$(BIN)/e2e demo $(if $(AN4),"$(AN4)") --out "$(RUN)"

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# The tests that CI runs on a simulated second device, on this machine's real GPU. They skip if it has none.
test-gpu: install
	E2E_TEST_DEVICE=auto $(BIN)/python -m pytest tests/devices

# These tests lean most on the light dependencies. They run again on the lowest versions that pyproject.toml allows.
LOWEST_TESTS ?= tests/exporting/test_export.py::test_an_export_of_version_1_recognises_without_torch_or_scipy \
	tests/audio tests/text tests/formats tests/data tests/evaluation tests/lm/ngram tests/lm/support/test_textfile.py tests/test_stored_formats.py \
	tests/training/test_fit.py::test_bad_input_is_named_and_leaves_nothing tests/serving/test_uploads.py tests/serving/test_vosk.py

.venv/lowest/.installed: .venv/.installed .ci/lowest.py
	rm -rf .venv/lowest
	$(BIN)/python .ci/lowest.py .venv/lowest
	touch $@

test-lowest: .venv/lowest/.installed
	PYTHONPATH="$(CURDIR)/.venv/lowest" $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --disable-warnings $(LOWEST_TESTS)

# Builds the install without torch in a clean environment, and recognises with it.
test-small:
	$(PYTHON) -m venv --clear .venv-small
	.venv-small/bin/python -m pip install --quiet ./small
	.venv-small/bin/python .ci/small.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# pyctcdecode and ESPnet pin old versions of our dependencies, and work with the new ones.
.venv/.peers: .venv/.installed benchmarks/peers.txt
	$(BIN)/python -m pip install --quiet --requirement benchmarks/peers.txt
	$(BIN)/python -m pip install --quiet --no-deps pyctcdecode espnet
	touch $@

# The benchmarks of pretrained models take a manifest: see docs/pretrained.md and docs/adapting.md.
BENCHMARKS ?= training transducer_loss ngram ctc_search attention_search dtw hmm

bench: .venv/.peers
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done
