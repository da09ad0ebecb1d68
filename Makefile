# Every target installs what it needs, and says so first.
NEED := scripts/need.sh
VENV := .tools/venv/bin
NODE := .tools/node/node_modules/.bin
PYTHON := scripts tests/clients tests/django
export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: demo build install test test-deploy lint simulate explore bench fuzz upgrade

demo: build
	target/debug/sluicegate demo $(ARGS)

build:
	@$(NEED) cmake
	cargo build --locked

install:
	@$(NEED) cmake
	cargo install --locked --path .

test: $(VENV)/ready $(NODE)/ready
	@$(NEED) cmake curl openssl redis-server tinyproxy promtool chromedriver systemd-analyze rails postgres
	cargo test --locked --no-fail-fast -- --test-threads 6

# What is in deploy/, against a real Kubernetes API server, Compose, systemd's tools and Prometheus.
test-deploy: $(VENV)/ready .tools/deploy/ready
	@$(NEED) cmake openssl redis-server promtool systemd-analyze
	cargo test --locked --test blackbox -- --include-ignored --test-threads 2 operating::deploy operating::reload_command shipped::

lint: $(VENV)/ready $(NODE)/ready
	@$(NEED) cmake shellcheck luacheck rubocop
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --all-targets --all-features -- -D warnings
	shellcheck .ci/run scripts/*.sh
	luacheck --quiet --std lua51 --read-globals redis KEYS ARGV -- proxy/fleet/*.lua
	$(VENV)/python scripts/layers.py
	$(VENV)/ruff check --no-cache --config tests/tools/pyproject.toml $(PYTHON)
	$(VENV)/ruff format --no-cache --config tests/tools/pyproject.toml --check $(PYTHON)
	$(VENV)/mypy --cache-dir .tools/mypy --config-file tests/tools/pyproject.toml $(PYTHON)
	$(NODE)/eslint --config tests/tools/eslint.config.mjs proxy/admin/page.js tests/clients/*.cjs
	$(NODE)/tsc --noEmit --allowJs --checkJs --strict --target es2022 --lib es2022,dom proxy/admin/page.js
	$(NODE)/tsc --project tests/tools/tsconfig.json
	rubocop --cache false --config tests/tools/rubocop.yml tests/rails

# The simulations that are too long for `make test`.
simulate:
	@$(NEED) cmake
	cargo test --locked --release --lib -- --ignored --nocapture simulation --skip explore

# The promise checker on fresh seeds: `make explore SECONDS=600`. SEED=n runs that one, and FLEET=1 uses real replicas.
explore:
	@$(NEED) cmake $(if $(FLEET),redis-server)
	EXPLORE_SECONDS=$(SECONDS) EXPLORE_SEED=$(SEED) EXPLORE_LINES=$(HISTORY) \
		cargo test --locked $(if $(FLEET),--test blackbox,--profile explore --lib) -- --ignored --nocapture promises::explore

# `make bench ONLY="hits memory"` runs only those parts.
bench:
	@$(NEED) cmake nginx haproxy varnishd wrk redis-server taskset
	cargo bench --locked --features internals --bench compare -- $(ONLY)
	$(if $(ONLY),,cargo bench --locked --features internals --bench micro)

# A rolling upgrade from an earlier commit, which it builds.
FROM ?= abd31e3
upgrade:
	@$(NEED) cmake git redis-server
	scripts/upgrade.sh $(FROM)

fuzz:
	@$(NEED) cmake
	scripts/fuzz.sh $(SECONDS)

$(VENV)/ready: tests/tools/requirements.txt
	@$(NEED) venv
	@echo "Installing the Python clients and checkers into .tools/venv"
	python3 -m venv .tools/venv
	$(VENV)/pip install --quiet --requirement $<
	@touch $@

$(NODE)/ready: tests/tools/package.json
	@$(NEED) npm
	@echo "Installing the Node clients and checkers into .tools/node"
	mkdir -p .tools/node
	cp $< .tools/node/
	npm install --silent --no-audit --no-fund --prefix .tools/node
	@touch $@

.tools/deploy/ready:
	@command -v micromamba >/dev/null || { echo "Install micromamba, which fetches Kubernetes and Compose, then make again." >&2; exit 1; }
	@echo "Installing Kubernetes, etcd and Compose from conda-forge into .tools/deploy"
	micromamba create --yes --quiet --prefix "$(CURDIR)/.tools/deploy" --override-channels --channel conda-forge \
		kubernetes-server kubernetes-client etcd docker-compose
	@touch $@
