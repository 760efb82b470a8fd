# shellcheck shell=bash
# What the scripts share. Sourced, never run.

shopt -s inherit_errexit

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PINFOLD_FIXTURES=${PINFOLD_FIXTURES:-/var/tmp/pinfold-fixtures}
# Debian leaves mke2fs and its like off an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin

# Every script builds the tests with the same command, so that none rebuilds what another has built.
# shellcheck disable=SC2034
cargo_test=(cargo test --workspace --locked)

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo --preserve-env "$@"; fi
}

# Prints those of the named packages that are not installed, one a line.
missing_packages() {
    local package
    for package; do
        # Ubuntu has Chromium only as a snap, so one from anywhere else will do.
        [[ $package == chromium ]] && command -v chromium >/dev/null && continue
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || echo "$package"
    done
}

# Installs those of the named packages that are missing, and no service with them.
need() {
    local missing
    mapfile -t missing < <(missing_packages "$@")
    ((${#missing[@]} == 0)) || as_root "$repo/scripts/install-packages" "${missing[@]}" >&2
}

# Makes a Debian system (Ubuntu on Ubuntu) from the archives that this machine uses.
# Takes the target, then mmdebstrap's options.
bootstrap() {
    local target=$1 suite sources
    shift
    # shellcheck source=/dev/null
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    # shellcheck disable=SC2016 # apt expands these.
    sources=$(apt-get indextargets --format '$(ORIGIN) $(REPO_URI) $(RELEASE) $(COMPONENT)' 'Identifier: Packages' |
        sed -nE "/ $suite(-updates|-security)? /s/^(Debian|Ubuntu) /deb /p" | sort -u)
    [[ $sources ]] || die "apt has no Debian or Ubuntu source for $suite"
    # shellcheck disable=SC2016 # The hook's shell expands $1.
    mmdebstrap "$@" \
        --customize-hook='cd "$1/etc" && rm -f hostname resolv.conf apt/sources.list apt/sources.list.d/*' \
        "$suite" "$target" - <<<"$sources"
}
