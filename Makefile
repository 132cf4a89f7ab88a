export PATH := $(CURDIR)/.venv/bin:$(PATH)
unexport PYTHONDONTWRITEBYTECODE # the tests start hundreds of interpreters

.PHONY: demo test system-packages pytest test-last-bits lint install pins clean

demo: .venv/.demo ## Calibrate Darcy flow in DOLFINx on a private Ray, and forecast its extreme pressures
	test -f demo/problem.toml || deki example darcy demo
	deki run demo/problem.toml --backend ray --draws 100 --max-time 90

test: ## Run every check. Many tests only wait, so the linters run beside them.
	$(MAKE) --jobs 2 --output-sync .venv/.test system-packages
	$(MAKE) --jobs 2 --keep-going --output-sync lint pytest

system-packages:
	scripts/system-packages.sh

pytest: .venv/.test # a third process keeps two cores busy while the cluster tests wait
	OMP_NUM_THREADS=1 pytest --numprocesses 3 --dist loadgroup

test-last-bits: .venv/.test ## Run the default method's tests as on five processors that round otherwise
	for bits in 1 2 3 4 5; do LAST_BITS=$$bits OMP_NUM_THREADS=1 pytest --numprocesses 2 tests/methods/memory || exit; done

lint: .venv/.test
	ruff check .
	ruff format --check .
	nice mypy --platform linux --exclude processes/windows
	nice mypy --platform win32 --exclude 'processes/posix|runtime/ray|darcy_solver' --cache-dir .mypy_cache/win32
	lint-imports

install: .venv/.test ## Make .venv with the tools for tests and benchmarks

pins: .venv/.test ## Add new dependencies to constraints.txt. Delete its lines first to upgrade them.
	uv pip compile --quiet --no-header --no-annotate --python .venv/bin/python --extra darcy \
		--group test --group benchmarks --group build pyproject.toml --output-file constraints.txt

.venv/.demo: pyproject.toml constraints.txt scripts/environment.sh
	scripts/environment.sh
	touch $@

.venv/.test: pyproject.toml constraints.txt scripts/environment.sh
	scripts/environment.sh --group test --group benchmarks
	touch $@ .venv/.demo

clean:
	rm -rf .venv
