#!/bin/sh
# Installs those of the named programs that are missing, saying so first.
# Where it cannot, it prints the one line to run and fails.
set -eu
PATH="$PATH:/usr/sbin:/sbin"

present() {
  case $1 in
    venv) python3 -c 'import ensurepip, venv' 2>/dev/null ;;
    rails) command -v puma >/dev/null && ruby -e '%w[railties activerecord sqlite3 doorkeeper].each { |name| gem name }' 2>/dev/null ;;
    postgres) command -v initdb >/dev/null || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 ;;
    redis-server) command -v redis-server >/dev/null || command -v valkey-server >/dev/null ;;
    systemd-analyze) [ "$(uname)" != Linux ] || command -v "$1" >/dev/null ;;
    *) command -v "$1" >/dev/null ;;
  esac
}

packages_of() {
  case "$manager:$1" in
    apt-get:venv) echo python3-venv ;;
    *:venv) echo python3 ;;
    apt-get:redis-server) echo redis-server ;;
    *:redis-server) echo redis ;;
    apt-get:chromedriver) echo chromium chromium-driver ;;
    brew:chromedriver) echo google-chrome chromedriver ;;
    *:chromedriver) echo chromium chromedriver ;;
    apt-get:rails) echo puma ruby-doorkeeper ruby-actionpack ruby-activerecord ruby-railties ruby-sqlite3 ;;
    *:rails) echo ruby ;;
    dnf:postgres) echo postgresql-server ;;
    *:postgres) echo postgresql ;;
    apt-get:luacheck) echo lua-check ;;
    brew:npm) echo node ;;
    *:promtool) echo prometheus ;;
    *:systemd-analyze) echo systemd ;;
    *:varnishd) echo varnish ;;
    *:taskset) echo util-linux ;;
    *) echo "$1" ;;
  esac
}

manager=none
for candidate in apt-get dnf brew; do
  if command -v "$candidate" >/dev/null; then
    manager=$candidate
    break
  fi
done

missing=
for program in "$@"; do
  present "$program" || missing="$missing $(packages_of "$program")"
done
[ -n "$missing" ] || exit 0

case $manager in
  apt-get) line="apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends$missing" ;;
  dnf) line="dnf install -y$missing" ;;
  brew) line="brew install$missing" ;;
  *)
    echo "Install these with your package manager, then run make again:$missing" >&2
    exit 1
    ;;
esac

# Only Debian packages these gems.
case "$manager:$missing " in
  dnf:*" ruby "* | brew:*" ruby "*) line="$line && gem install puma rails sqlite3 doorkeeper" ;;
esac

if [ "$manager" != brew ] && [ "$(id -u)" != 0 ]; then
  line="sudo sh -c '$line'"
  # Without a terminal, sudo cannot ask for a password.
  if ! command -v sudo >/dev/null || { [ ! -t 0 ] && ! sudo -n true 2>/dev/null; }; then
    manager=none
  fi
fi
case $manager:$missing in
  apt-get:*redis* | apt-get:*postgresql* | apt-get:*prometheus* | apt-get:*nginx* | apt-get:*haproxy* | apt-get:*varnish* | apt-get:*tinyproxy*)
    echo "Debian also starts a service for each server package. The tests start their own, so those may be disabled."
    ;;
esac
if [ "$manager" != none ]; then
  echo "Missing:$missing. Installing with: $line"
  sh -c "$line" && exit 0
fi
printf 'Could not install what is missing. Run this, then make again:\n  %s\n' "$line" >&2
exit 1
