PYTHON ?= python3
BIN := .venv/bin
C_SOURCES := $(wildcard cext/posture/*.c cext/python/*.c cext/chains/*.c)
C_FILES := $(shell find cext firmware examples host/kinest/emulator -name '*.[ch]')
BUILD_INPUTS := pyproject.toml setup.py cext/python/build_native.py $(filter cext/%,$(C_FILES)) $(wildcard shared_models/generated/*)
C_FLAGS := -std=c99 -Ishared_models/generated -Icext/posture -Icext/kernels -Icext/tracker -Icext/chains -Icext/link -Icext/python/kinest_cext
BOARD_FLAGS := $(C_FLAGS) --target=thumbv7m-none-eabi -ffreestanding -Ifirmware/drivers \
	-Ifirmware/boards -DBOARD_HEADER='"f405.h"' -DMODEL_HASH=0
# Registers are integers made into pointers, and the analyser cannot see a linker script.
TIDY_BOARD := $(BIN)/clang-tidy --quiet \
	--checks=-performance-no-int-to-ptr,-clang-analyzer-core.FixedAddressDereference,-portability-no-assembler,-misc-use-internal-linkage
WARNINGS := -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wstrict-prototypes -Werror
SANITIZE := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
# Python compiles and caches a module when it is first imported, and most of them never are.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := PYTHONWARNINGS="ignore:Editable installation" $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
# Kept out of the environment, where they would hide CPython's own types.
STUBS := build/micropython-stubs
# Tests run side by side, so each keeps to one core.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test hil slow manual lint format sanitize installs site pictures bench generate clean
.PRECIOUS: .venv/.with-%

demo: ready-firmware
	@echo "Building the firmware, then waving an implant over the emulated armrest (about a minute)"
	@$(BIN)/kinest demo --device emu://

test: ready-test
	$(PYTEST) -m 'not (board or slow or manual)'

hil: ready-hil
	$(PYTEST) -m 'board and not (slow or manual)'

slow manual: ready-slow
	$(PYTEST) --dist load -m $@

lint: ready-lint $(STUBS)/machine.pyi
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/kinest generate tracker --target micropython -o $(STUBS)
	$(BIN)/mypy --config-file firmware/micropython/mypy.ini
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(BIN)/clang-tidy --quiet $(C_SOURCES) -- $(C_FLAGS)
	$(TIDY_BOARD) firmware/armrest/*.c firmware/instruments/*.c firmware/drivers/*.c firmware/boards/f405.c -- $(BOARD_FLAGS)
	$(TIDY_BOARD) firmware/implant/*.c -- $(BOARD_FLAGS)
	for file in $(C_SOURCES) build/bindings/*.c; do $(CC) $(C_FLAGS) $(WARNINGS) -O2 -c $$file -o /dev/null || exit 1; done

format: ready-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(C_FILES)

# The tests that exercise C, against a build with ASan and UBSan. Needs gcc on Linux.
sanitize: ready-slow
	rm -rf build/sanitize
	CFLAGS="$(SANITIZE) -g" LDFLAGS="$(SANITIZE)" $(BIN)/python setup.py --quiet build \
		--build-base build/sanitize --build-lib build/sanitize/lib
	PYTHONPATH=build/sanitize/lib KINEST_SANITIZED=1 ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(PYTEST) -m 'native and not endurance'

installs: ready-lint
	.ci/check-installs $(BIN)/python

site: ready-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: ready-slow
	$(BIN)/python -m tools.pictures

bench: ready-bench
	$(BIN)/python -m benchmarks

generate: ready-test
	$(BIN)/python -m kinest_models.regenerate shared_models/generated

clean:
	rm -rf .venv build dist kinest-demo *.egg-info cext/python/kinest_cext/*.so

# Makes .venv ready for one extra of pyproject.toml. The C compiles while the packages install.
ready-%: .venv/.with-build
	@$(MAKE) --silent --jobs=2 .venv/.built .venv/.with-$*

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("kinest needs Python 3.11 or later" if sys.version_info < (3, 11) else 0)'
	@echo "Making a Python environment in .venv"
	@$(PYTHON) -m venv .venv

.venv/.with-%: pyproject.toml | $(BIN)/python
	@echo "Installing the packages for '$*' from PyPI, once"
	@$(BIN)/python .ci/requirements.py $* > $@.txt
	@$(INSTALL) --requirement $@.txt
	@touch $@

.venv/.built: $(BUILD_INPUTS) | .venv/.with-build
	@echo "Compiling kinest's C"
	@$(INSTALL) --no-deps --no-build-isolation --editable .
	@touch $@

$(STUBS)/machine.pyi: | $(BIN)/python
	$(INSTALL) --target $(STUBS) 'micropython-stm32-stubs==1.29.*'
