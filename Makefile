# Each target makes the virtual environment that it needs. PYTHON picks the interpreter.
PYTHON ?= python3
KERNEL := $(shell find native_cpu -type f)

# The tests start many processes, and each would otherwise compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench paper clean

demo: .venv-demo/installed
	.venv-demo/bin/jaxcse demo

test: .venv/installed
	.venv/bin/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.speed

paper: .venv/installed
	.venv/bin/python -m benchmarks.paper

.venv-demo/installed: pyproject.toml $(KERNEL)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

# uv installs these packages in a tenth of pip's time, but does not know pip's mirrors.
DEVELOP := --quiet --editable ".[dev]" --config-settings cmake.define.JAXCSE_WERROR=ON
.venv/installed: pyproject.toml $(KERNEL)
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet uv
	.venv/bin/uv pip install --python .venv --reinstall-package jaxcse $(DEVELOP) \
		|| .venv/bin/pip install $(DEVELOP)
	touch $@

# The newest power-grid-model, which is also the fastest, needs a recent Python.
CANDIDATES := $(foreach v,3.15 3.14 3.13 3.12,python$(v) $(wildcard ~/.pyenv/versions/$(v).*/bin/python))
NEWEST ?= $(shell for p in $(CANDIDATES) $(PYTHON); do $$p -c '' 2>/dev/null && echo $$p && break; done)
BENCH := --quiet --editable ".[bench]" "gridstate[fast]"
.venv-bench/installed: pyproject.toml $(KERNEL)
	$(NEWEST) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet uv
	.venv-bench/bin/uv pip install --python .venv-bench --reinstall-package jaxcse $(BENCH) \
		|| .venv-bench/bin/pip install $(BENCH)
	touch $@

clean:
	rm -rf .venv .venv-* build dist
