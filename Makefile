# Each target sets up what it needs in .venv. PYTHON=/path/to/python chooses the interpreter.
HOST = 127.0.0.1
PORT = 8000
UV ?= uv
SLOW = tests/access tests/accounts tests/operations tests/oversight tests/processes tests/reports tests/web \
	tests/analysis/test_conclusions.py tests/analysis/test_random_trials.py tests/api/test_mistakes.py
LOCK = $(UV) pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--no-emit-index-url --custom-compile-command "make lock"
# Packages are installed uncompiled, so without a bytecode cache every start would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run demo test slow-test browser-test stress-test lint docs error-rates studies lock runtime dev

run: runtime
	@exec .venv/bin/urnwise serve --host "$(HOST)" --port "$(PORT)" $(if $(WORKERS),--workers "$(WORKERS)")

demo: runtime
	@exec .venv/bin/urnwise demo --port "$(PORT)"

test: dev
	.venv/bin/python -m pytest -n 2 $(addprefix --ignore=,$(SLOW) tests/browser tests/stress)

# Every route and page as every role, reports, backups, whole trials, and the commands as real processes.
slow-test: dev
	.venv/bin/python -m pytest -n 2 $(SLOW)

# Needs Chromium, on the PATH or named by CHROMIUM, and Node with npm for the OpenID provider.
browser-test: dev tests/browser/provider/node_modules
	.venv/bin/python -m pytest tests/browser

tests/browser/provider/node_modules: tests/browser/provider/package-lock.json
	@command -v npm >/dev/null || { echo "The browser tests need Node 20 or newer, with npm." >&2; exit 1; }
	cd $(@D) && npm ci
	@touch $@

# Kills real processes, and sends generated input to every route.
stress-test: dev
	.venv/bin/python -m pytest tests/stress

lint: dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: runtime
	.venv/bin/python -m scripts.method_reference

# The table of every method's error rate, and the file from which the warnings quote it.
error-rates: runtime
	.venv/bin/python -m scripts.default_plans

studies: runtime
	.venv/bin/python -m scripts.paper_studies

# Needs uv. Versions already locked stay, unless UPGRADE=--upgrade.
lock:
	$(LOCK) $(UPGRADE) -o requirements/runtime.txt
	$(LOCK) $(UPGRADE) --all-extras -c requirements/runtime.txt -o requirements/dev.txt

runtime dev:
	@PYTHON="$(PYTHON)" sh requirements/install.sh $@
