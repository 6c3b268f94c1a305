# shellcheck shell=bash
# Installing what is missing, for tests/run and .ci/run.

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "The tests need what Debian calls: $*. Install that, then run them again." >&2
        return 1
    fi
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    echo "Installing: $*"
    "${apt[@]}" update
    "${apt[@]}" install --no-install-recommends "$@" >/dev/null
}

# Each argument is a program or an absolute path, then ":PACKAGE" if the package has another name.
need_packages() {
    local need missing=()
    for need; do
        case $need in
            /*) [[ -e ${need%:*} ]] ;;
            *) command -v "${need%:*}" >/dev/null ;;
        esac || missing+=("${need#*:}")
    done
    ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

need_rust() {
    command -v cargo >/dev/null || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    if ! command -v cargo >/dev/null; then
        echo "The tests need Rust, as the build does: see https://rustup.rs" >&2
        return 1
    fi
}
