#!/bin/sh
# Builds an earlier commit under target/, and upgrades a fleet from it one replica at a time.
set -eu
commit=$(git rev-parse --verify "$1^{commit}")
folder="$PWD/target/upgrade"
binary="$folder/sluicegate-$commit"
if [ ! -x "$binary" ]; then
  echo "Building commit $1 into target/upgrade"
  rm -rf "$folder/source"
  mkdir -p "$folder/source"
  # With today's dates, so that Cargo does not take them for the files of another commit.
  git archive "$commit" | tar -xm -C "$folder/source"
  (cd "$folder/source" && cargo build --locked --target-dir "$folder/build")
  cp "$folder/build/debug/sluicegate" "$binary"
fi
tests=compatibility::upgrade::
# The first release had no route limits to share.
git merge-base --is-ancestor b29af1e "$commit" || tests=compatibility::upgrade::old_and_new_replicas_share_one_login
SLUICEGATE_OLD=$binary cargo test --locked --test blackbox -- --ignored "$tests"
