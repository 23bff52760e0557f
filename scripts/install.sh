# Shared by the scripts that set up their own tools. Source it from the repository's root.
# shellcheck shell=bash

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "warning: some tests need these Debian packages, or your system's equivalents: $*" >&2
        return
    fi
    echo "Installing $*" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Where servers go that are not installed system-wide. Under root the tests run them as `nobody`, who may not be able to
# read the checkout.
if [ "$(id -u)" = 0 ]; then servers=/var/cache/license-ledger-tests; else servers="$PWD/target/servers"; fi

# Puts a Debian package's programs on PATH. Installing the package would start a system service, so it is unpacked.
# The arguments after the first are the packages of the libraries that it needs.
unpack_package() {
    local package=$1 folder="$servers/$1"
    shift
    if ! command -v apt-get >/dev/null; then
        echo "warning: some tests need the programs of Debian's package $package" >&2
        return
    fi
    if [ ! -d "$folder" ]; then
        install_packages "$@" # Also fetches the list of packages.
        rm -rf "$folder.partial"
        mkdir -p "$folder.partial"
        (cd "$folder.partial" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package" && dpkg-deb -x ./*.deb . && rm ./*.deb)
        mv "$folder.partial" "$folder"
    fi
    export PATH="$PATH:$folder/usr/sbin:$folder/usr/bin"
}

# `nginx`, `promtool` and `exim4`. Debian's nginx-light holds no program, and depends on the package that does.
use_services() {
    command -v nginx >/dev/null || unpack_package nginx libpcre2-8-0
    command -v promtool >/dev/null || unpack_package prometheus
    unpack_package exim4-daemon-light libdb5.3 libgnutls-dane0 libidn12 libnsl2 libnss-wrapper
    # The package makes it setuid, and the loader then ignores the library that gives it its account.
    [ ! -u "$servers/exim4-daemon-light/usr/sbin/exim4" ] || chmod u-s "$servers/exim4-daemon-light/usr/sbin/exim4"
    # Ahead of the system's own Exim, which is setuid and so cannot run as the tests' account.
    export PATH="$servers/exim4-daemon-light/usr/sbin:$PATH"
}

# Puts a PgBouncer that can pool and drop prepared statements (1.22 or later) first on PATH. Debian 12 has 1.18, conda-forge has
# none, and Debian 13's binary needs a newer C library, so this builds Debian 13's source.
use_pgbouncer() {
    local folder="$servers/pgbouncer" version
    export PATH="$folder/bin:$PATH:/usr/sbin"
    version=$(pgbouncer --version 2>/dev/null | sed -n 's/^PgBouncer //p') || true
    if printf '1.22\n%s\n' "$version" | sort --check=quiet --version-sort; then return; fi
    if [ ! -f /usr/share/keyrings/debian-archive-keyring.gpg ]; then
        echo "warning: some tests need PgBouncer 1.22 or later on PATH" >&2
        return
    fi
    install_packages dpkg-dev gcc libevent-dev make pkg-config
    echo "Building PgBouncer in $folder" >&2
    rm -rf "$folder"
    mkdir -p "$folder"/{bin,build/lists/partial}
    (
        cd "$folder/build"
        # shellcheck disable=SC2016
        mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
        echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >sources.list
        apt=(apt-get -qq -o APT::Sandbox::User="$(id -un)" -o Dir::Etc::SourceList="$PWD/sources.list"
            -o Dir::Etc::SourceParts=- -o Dir::State::Lists="$PWD/lists" -o Dir::Cache="$PWD")
        "${apt[@]}" update
        "${apt[@]}" source pgbouncer
        cd pgbouncer-*/
        ./configure --quiet --without-cares --without-openssl CFLAGS=-O0
        make --silent --jobs=2 pgbouncer
        mv pgbouncer "$folder/bin"
    ) >/dev/null
    rm -rf "$folder/build"
    hash -r
}

# Puts the newest Postgres that conda-forge has first on PATH. Delete its folder to get a newer one.
use_newest_postgres() {
    local folder="$servers/postgres"
    if [ ! -d "$folder/programs" ]; then
        if ! command -v micromamba >/dev/null; then
            echo "error: the newest Postgres comes from conda-forge; install micromamba and put it on PATH" >&2
            return 1
        fi
        echo "Installing the newest Postgres in $folder" >&2
        rm -rf "$folder"
        micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge postgresql >/dev/null
        # The rest of the environment has programs, such as openssl, that would hide the system's.
        mkdir "$folder/programs"
        ln -s "$folder"/bin/{initdb,pg_basebackup,pg_ctl,pg_dump,pg_restore,postgres,psql} "$folder/programs"
    fi
    # The shared cluster's files fit only one version.
    export PATH="$folder/programs:$PATH" LEDGER_TEST_CLUSTER=newest
}

# Puts `weed` on PATH: SeaweedFS, as a real S3 server.
use_seaweedfs() {
    local folder="$servers/seaweedfs"
    if [ ! -x "$folder/bin/weed" ]; then
        echo "Installing SeaweedFS in $folder" >&2
        rm -rf "$folder"
        micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge seaweedfs >/dev/null
    fi
    export PATH="$PATH:$folder/bin"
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

# PHP, MariaDB's server, and WordPress's files under target/. Installing WordPress itself would start a web server.
use_wordpress() {
    if ! php -r 'exit((int) !(extension_loaded("mysqli") && extension_loaded("zip")));' 2>/dev/null ||
        ! command -v phpcs >/dev/null || [ ! -x /usr/sbin/mariadbd ]; then
        install_packages php-cli php-mysql php-xml php-zip php-codesniffer mariadb-server-core
    fi
    if [ ! -d target/wordpress/usr ] && command -v apt-get >/dev/null; then
        mkdir -p target/wordpress
        (cd target/wordpress && apt-get download -qq -o APT::Sandbox::User="$(id -un)" wordpress && dpkg-deb -x wordpress_*.deb .)
    fi
}

use_node_packages() {
    command -v npm >/dev/null || install_packages npm
    if ! cmp -s tests/package.json target/node/installed.json; then
        mkdir -p target/node
        cp tests/package.json target/node
        (cd target/node && npm install --silent --ignore-scripts --no-audit --no-fund && cp package.json installed.json)
    fi
    npm install --prefix clients/typescript --silent --ignore-scripts --no-audit --no-fund
}
