#!/bin/sh
# Install Debian packages, saying so first. Where that cannot be done, name them and fail.
set -eu

give_up() {
    echo "Cannot install them here ($1). On Debian or Ubuntu, run:" >&2
    echo "    sudo apt-get install $packages" >&2
    echo "Elsewhere install their equivalents (see docs/r.md), and run make again." >&2
    exit 1
}

packages="$*"
echo "These system packages are missing, and will be installed with apt-get: $packages"
command -v apt-get >/dev/null || give_up "there is no apt-get"
as_root=
if [ "$(id -u)" -ne 0 ]; then
    command -v sudo >/dev/null || give_up "not root, and there is no sudo"
    as_root=sudo
    [ -t 0 ] || as_root="sudo -n"
fi
$as_root apt-get update -qq || give_up "apt-get update failed"
$as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "$@" >/dev/null ||
    give_up "apt-get install failed"
