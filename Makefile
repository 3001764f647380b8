PYTHON ?= python3
BIN := .venv/bin
TOPOLOGY ?= ring:6

.PHONY: demo test lint build prebuilt lab shell bench papers

demo: .venv/installed
	@$(BIN)/hitless demo

# The seed fixes the order of sets, so that a test in virtual time runs alike every time.
test: .venv/installed
	PYTHONHASHSEED=0 $(BIN)/pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Afterwards, record the embedded switch's traces anew: see tests/softswitch/traces.py.
# Paths stay relative, because p4c writes them into its output. The digests let a test see a stale build/.
build: .venv/installed
	p4c-bm2-ss --std p4-16 -o build/fabric.json --p4runtime-files build/fabric.p4info.txtpb p4src/fabric.p4
	$(BIN)/python -m controller.p4rt.passes build/fabric.json
	sha256sum p4src/fabric.p4 p4src/*/*.p4 build/fabric.json build/fabric.p4info.txtpb > build/digests.sha256
	$(MAKE) prebuilt

# The programs of `hitless new` and of the examples include p4src/, and come with their builds.
prebuilt: .venv/installed
	$(BIN)/python examples/prebuild.py hitless/starter/*.p4 examples/*/*.p4

lab: .venv/installed
	$(if $(filter 0,$(shell id -u)),,sudo env "PATH=$$PATH" $${HITLESS_API:+"HITLESS_API=$$HITLESS_API"}) $(BIN)/hitless lab $(TOPOLOGY)

# Looks into SWITCH (default: the first) of the running lab, or of INVENTORY, as a client that may only read.
shell: .venv/installed .venv-shell/installed
	@target=$$($(BIN)/python -m controller.cli.shell_target "$(INVENTORY)" "$(SWITCH)") && \
		env -u http_proxy -u https_proxy -u grpc_proxy .venv-shell/bin/python -m p4runtime_sh --election-id 0,1 $$target

bench: .venv/installed
	for name in setup throughput updates tcp faults failover domains scale embedded_switch plans routes; do \
		$(BIN)/python -m bench.$$name --quick || exit; \
	done

# PAPERS may name experiments and options: make papers PAPERS="fcfu --quick"
papers: .venv/installed
	$(BIN)/python -m bench.papers $(PAPERS)

version = $(shell $(1) -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)
FOUND = $(call version,$(PYTHON))
GET_PYTHON = install one (Ubuntu 22.04: `sudo apt install python3.11-venv`) and run `$(strip make $(MAKECMDGOALS)) PYTHON=python3.11`
GET_VENV = run `sudo apt install python$(FOUND)-venv` and try again, or name another Python with PYTHON=

# Stops, in one line, unless PYTHON will do. What a failed try left with another Python is cleared.
new_venv = $(strip \
	$(if $(filter 3.1% 3.2%,$(filter-out 3.1 3.2 3.10,$(FOUND))),, \
		$(error Hitless needs Python 3.11 or newer, and $(PYTHON) is $(or $(FOUND),not there): $(GET_PYTHON))) \
	$(if $(shell $(PYTHON) -c 'import ensurepip; print(ensurepip.version())' 2>/dev/null),, \
		$(error $(PYTHON) cannot make a virtual environment: $(GET_VENV))) \
	$(PYTHON) -m venv $(if $(filter $(FOUND),$(call version,$(@D)/bin/python)),,--clear) $(@D))

# Compiling now keeps a lab under sudo from making __pycache__ folders that only root can delete.
.venv/installed: requirements.txt pyproject.toml
	$(if $(wildcard $@),,$(new_venv))
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e .
	$(BIN)/python -m compileall -q controller hitless topo
	touch $@

# p4runtime-shell pins an old protobuf, so it lives apart, on the same Python as Hitless.
.venv-shell/installed: PYTHON = $(if $(wildcard .venv/installed),$(BIN)/python,python3)
.venv-shell/installed: requirements-shell.txt
	$(if $(wildcard $@),,$(new_venv))
	.venv-shell/bin/pip install --quiet --disable-pip-version-check -r requirements-shell.txt
	touch $@
