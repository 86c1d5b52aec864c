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

bench: .venv/installed
	.venv/bin/python -m benchmarks.speed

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

clean:
	rm -rf .venv .venv-demo build dist
