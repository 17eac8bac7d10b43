# shellcheck shell=bash
# What the scripts beside this file share. Sourcing it moves to the top of the source tree.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
JOBS=${JOBS:-$(nproc)}
export PYTHONDONTWRITEBYTECODE=1

heading() {
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS"
}

die() {
    echo "${0##*/}: $1" >&2
    exit "${2:-1}"
}

# Prints the comment at the head of the running script.
usage() {
    sed -n '2,/^[^#]/s/^# \?//p' "scripts/${0##*/}"
}

# configure DIRECTORY [MESON OPTION...]
configure() {
    local output
    [[ -e $1/build.ninja ]] || output=$(meson setup "$@" 2>&1) || die "$output"
}

# compile DIRECTORY [TARGET...] shows the compiler's complaints, and no progress.
compile() {
    ninja --quiet -j "$JOBS" -C "$@"
}
