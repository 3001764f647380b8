PYTHON ?= python3
BIN := .venv/bin
TOPOLOGY ?= ring:6

.PHONY: demo test lint build lab shell bench

demo: .venv/installed
	@$(BIN)/hitless demo

test: .venv/installed
	$(BIN)/pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Afterwards, record the embedded switch's traces anew: see docs/embedded-switch.md.
# Paths stay relative, because p4c writes them into its output. The digests let a test see a stale build/.
build:
	p4c-bm2-ss --std p4-16 -o build/fabric.json --p4runtime-files build/fabric.p4info.txtpb p4src/fabric.p4
	sha256sum p4src/fabric.p4 p4src/include/*.p4 build/fabric.json build/fabric.p4info.txtpb > build/digests.sha256

lab: .venv/installed
	$(if $(filter 0,$(shell id -u)),,sudo env "PATH=$$PATH") $(BIN)/hitless lab $(TOPOLOGY)

# Looks into SWITCH (default: the first) of the running lab, or of INVENTORY, as a client that may only read.
shell: .venv/installed .venv-shell/installed
	@target=$$($(BIN)/python -m controller.cli.shell_target "$(INVENTORY)" "$(SWITCH)") && \
		env -u http_proxy -u https_proxy -u grpc_proxy .venv-shell/bin/python -m p4runtime_sh --election-id 0,1 $$target

bench: .venv/installed
	for name in setup throughput updates faults domains scale embedded_switch plans routes; do \
		$(BIN)/python -m bench.$$name --quick || exit; \
	done

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e .
	touch $@

# p4runtime-shell pins an old protobuf, so it lives apart.
.venv-shell/installed: requirements-shell.txt
	$(PYTHON) -m venv .venv-shell
	.venv-shell/bin/pip install --quiet --disable-pip-version-check -r requirements-shell.txt
	touch $@
