PYTHON ?= python3
# How to fill an environment, given its Python. CI passes uv, which is quicker.
PIP_INSTALL ?= $(1) -m pip install --quiet
# Pinned, since each release finds new things to say.
LINTERS = 'ruff==0.17.*' 'mypy==2.5.*' 'clang-format==23.*'
C_FILES = $(wildcard duckcube/native/*.[ch] duckcube/native/*/*.[ch])

.PHONY: demo test lint bench

demo: .venv/with-demo
	.venv/bin/duckcube demo

test: .venv/with-test
	.venv/bin/python -m pytest -n 2 --dist loadfile

bench: .venv/with-bench
	.venv/bin/python -m benchmarks

# dbt pins a version of pathspec that breaks mypy, so the linters live apart and look into .venv for types.
lint: .venv/with-test .venv-lint/with-lint
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/clang-format --dry-run --Werror $(C_FILES)
	.venv-lint/bin/mypy --python-executable .venv/bin/python

.venv/created .venv-lint/created: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "duckcube needs Python 3.11 or later, and $(PYTHON) is not. Name one: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; \
		exit 1; }
	$(PYTHON) -m venv --clear $(@D)
	@touch $@

.venv/with-demo .venv/with-test .venv/with-bench: .venv/with-%: .venv/created $(C_FILES) duckcube/native/CMakeLists.txt
	$(call PIP_INSTALL,.venv/bin/python) --editable '.[$*]'
	@touch $@

.venv-lint/with-lint: .venv-lint/created Makefile
	$(call PIP_INSTALL,.venv-lint/bin/python) $(LINTERS)
	@touch $@
