# Shared by the scripts that set up their own tools. Source it from the repository's root.
# shellcheck shell=bash

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "warning: some tests need these Debian packages, or your system's equivalents: $*" >&2
        return
    fi
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "Installing $*" >&2
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Go with Debian's golang.org/x/mod, which needs neither a go.mod nor the network.
use_go() {
    export GO111MODULE=off GOPATH="${GOPATH:+$GOPATH:}/usr/share/gocode"
    go list golang.org/x/mod/sumdb/tlog >/dev/null 2>&1 || install_packages golang-go golang-golang-x-mod-dev
}

# Puts an environment with the pinned Python tools first on PATH.
use_python_tools() {
    local environment="$PWD/target/python"
    if ! cmp -s scripts/requirements.txt "$environment/requirements.txt"; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
        python3 -m venv "$environment"
        "$environment/bin/pip" install --quiet --disable-pip-version-check --requirement scripts/requirements.txt
        cp scripts/requirements.txt "$environment/requirements.txt"
    fi
    export PATH="$environment/bin:$PATH"
}
