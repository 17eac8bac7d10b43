# shellcheck shell=bash
# Trees of Debian packages that are not installed on this machine. Source common.sh first.

CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/inspace

# This machine's sources for its own release of Debian, without those of third parties.
debian_sources() {
    local release
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    # shellcheck disable=SC2016 # apt expands these
    apt-get indextargets --no-release-info --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' |
        grep -E " ($release|(old)*stable)(-updates|-security)? main$" | sort -u
}

# debian_tree NAME MMDEBSTRAP-OPTION... prints the directory of a tree, which it makes unless the
# cache has one from the same options.
debian_tree() (
    local name=$1 sources output
    shift
    local tree own_mounts=()
    ((EUID != 0)) || own_mounts=(--mount)
    tree=$CACHE/$name-$(sha256sum <<<"$*" | cut -c -12)

    mkdir -p "$CACHE" || exit
    exec 9>"$CACHE/$name.lock"
    flock 9
    if [[ ! -d $tree ]]; then
        sources=$(debian_sources) || die "apt has no source for this release of Debian"
        rm -rf --one-file-system "$tree.partial"
        # If it were interrupted, it would leave this machine's /dev/shm mounted in the tree.
        output=$(unshare "${own_mounts[@]}" mmdebstrap --format=directory --aptopt='Acquire::Retries "3"' \
            --aptopt="$(apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until})" \
            "$@" "" "$tree.partial" - <<<"$sources" 2>&1) || die "cannot make $tree: $output"
        mv "$tree.partial" "$tree" || exit
    fi
    echo "$tree"
)
