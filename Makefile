# Each target makes the virtual environment that it needs. PYTHON picks the interpreter.
# docs/developing.md describes the targets.
PYTHON ?= python3
SOURCES := pyproject.toml $(shell find native_cpu -type f)

# The tests start many processes, and each would otherwise compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs wheel bench paper clean
.PHONY: test-slow test-core test-oldest test-newest test-clang test-arm test-gpu compile-gpu

demo: .venv-demo/installed
	.venv-demo/bin/jaxcse demo

PYTEST := pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
test: .venv/installed
	.venv/bin/$(PYTEST) -m "not slow"

test-slow: .venv/installed
	.venv/bin/$(PYTEST) -m slow

test-oldest test-newest: test-%: .venv-%/installed
	.venv-$*/bin/$(PYTEST)

# Most users get the newest JAX. A deprecation there is tomorrow's failure, so it is an error here.
CORE := $(addprefix tests/,kkt measurements solving estimation inference)
test-core: .venv-newest/installed
	.venv-newest/bin/$(PYTEST) -W error::DeprecationWarning -W error::FutureWarning $(CORE)

test-clang: .venv-clang/installed
	CC=clang .venv-clang/bin/$(PYTEST) tests/kkt tests/solving/test_large_networks.py

test-arm: .venv/installed
	CC=aarch64-linux-gnu-gcc JAXCSE_TEST_EMULATOR=qemu-aarch64 \
		.venv/bin/pytest tests/kkt/test_c_routines.py

test-gpu: .venv-gpu/installed
	.venv-gpu/bin/pytest --gpu $(CORE) tests/studies

compile-gpu: .venv-h100/installed
	.venv-h100/bin/python -m benchmarks.h100

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv-docs/installed
	rm -rf site build/manual
	.venv-docs/bin/sphinx-build -M html . build/manual --conf-dir docs --quiet --fail-on-warning
	mv build/manual/html site

# The wheel is built from the source distribution, so this checks both.
wheel: .venv-wheel/installed
	rm -rf build/wheel
	JAXCSE_REQUIRE_KERNEL=1 .venv-wheel/bin/python -m build --outdir build/wheel
	PATH="$(CURDIR)/.venv-wheel/bin:$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.speed

paper: .venv/installed
	.venv/bin/python -m benchmarks.paper

clean:
	rm -rf .venv .venv-* build dist site

# The first of these versions of Python that is installed.
find_python = $(or $(shell for p in $(foreach v,$1,python$v $(wildcard ~/.pyenv/versions/$v.*/bin/python)); \
	do $$p -c '' 2>/dev/null && echo $$p && break; done),$2)
OLDEST ?= $(call find_python,3.11,python3.11)
NEWEST ?= $(call find_python,3.15 3.14 3.13 3.12,$(PYTHON))

# With a Python and packages. uv takes a tenth of pip's time, but does not know pip's mirrors.
define install
	$1 -m venv $(@D)
	$(@D)/bin/pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --python $(@D) --reinstall-package jaxcse $2 \
		|| $(@D)/bin/pip install --quiet $2
	touch $@
endef

DEVELOP := --editable ".[dev]" --config-settings cmake.define.JAXCSE_WERROR=ON
STRICT := $(foreach name,.venv .venv-oldest .venv-newest .venv-clang .venv-bench .venv-gpu,$(name)/installed)
$(STRICT): export JAXCSE_REQUIRE_KERNEL := 1
.venv-clang/installed: export CC := clang

.venv/installed .venv-clang/installed: $(SOURCES)
	$(call install,$(PYTHON),$(DEVELOP))

.venv-oldest/installed: $(SOURCES)
	$(call install,$(OLDEST),--resolution lowest-direct $(DEVELOP))

.venv-newest/installed: $(SOURCES)
	$(call install,$(NEWEST),--upgrade $(DEVELOP))

# The newest power-grid-model, which is also the fastest, needs a recent Python.
.venv-bench/installed: $(SOURCES)
	$(call install,$(NEWEST),--editable ".[bench]" "gridstate[fast]")

.venv-gpu/installed: $(SOURCES)
	$(call install,$(NEWEST),$(DEVELOP) "jax[cuda13]")

# Compiling for a GPU takes JAX's plugin and CUDA's ptxas, but neither a GPU nor CUDA's libraries.
H100 := $(addsuffix ==0.11.2,jax jaxlib jax-cuda13-plugin jax-cuda13-pjrt)
.venv-h100/installed: $(SOURCES)
	$(call install,$(call find_python,3.12,python3.12),--editable . $(H100))

.venv-demo/installed: $(SOURCES)
	$(call install,$(PYTHON),--editable .)

# The manual needs only the docstrings, and so no kernel.
.venv-docs/installed: pyproject.toml
	$(call install,$(PYTHON),--editable ".[docs]" --config-settings wheel.cmake=false)

.venv-wheel/installed:
	$(call install,$(PYTHON),build "auditwheel>=6.4" patchelf)
