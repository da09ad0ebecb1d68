#!/bin/sh
# Fuzzes the parsers with libFuzzer for so many seconds (default 120), on the stable compiler.
set -eu

# Cargo calls this script again in place of rustc, for this package only, to add coverage counters.
if [ -n "${CORPUS:-}" ]; then
  case "$*" in
    *build_script_build*) exec "$@" ;;
    # Cargo links the gateway's binary too, which lacks libFuzzer and is never run.
    *proxy/main.rs*) exec "$@" -Clink-arg=-Wl,--unresolved-symbols=ignore-all ;;
  esac
  exec "$@" -Copt-level=1 -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares
fi

cd "$(dirname "$0")/.."
export CORPUS="$PWD/target/fuzz/corpus" RUSTC_WORKSPACE_WRAPPER="$PWD/scripts/fuzz.sh"
mkdir -p "$CORPUS"
cargo test --locked --target-dir target/fuzz --features fuzz --bench fuzz -- "$CORPUS" -artifact_prefix=target/fuzz/ \
  -max_len=4096 -timeout=5 -verbosity=0 -print_final_stats=1 -max_total_time="${1:-120}"
