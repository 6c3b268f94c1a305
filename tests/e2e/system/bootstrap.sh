#!/usr/bin/env bash
# bootstrap.sh TARBALL SUITE INCLUDED DOWNLOADED: makes a Debian root from this machine's mirrors.
# It has the essential and the INCLUDED packages as SUITE was released, and in /root/packages the
# newest DOWNLOADED ones. An empty SUITE is this machine's own.
set -euo pipefail
tarball=$1 included=$3 downloaded=$4
# shellcheck source=/dev/null
own=$(. /etc/os-release && echo "$VERSION_CODENAME")
suite=${2:-$own}

exec 9>"$tarball.lock"
flock 9
[[ ! -e $tarball ]] || exit 0

# shellcheck disable=SC2016 # apt expands these.
sources=$(apt-get indextargets --no-release-info --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' \
    'Created-By: Packages' 'Component: main' | sort -u)
# shellcheck disable=SC2016 # The hook's shell expands these.
hook='set -e; cd "$1"; rm etc/dpkg/dpkg.cfg.d/99mmdebstrap; mkdir root/packages
    echo "$UPDATES" >>etc/apt/sources.list
    export APT_CONFIG=$MMDEBSTRAP_APT_CONFIG; cd root/packages
    [ -z "$UPDATES" ] || apt-get -qq update; apt-get -qq download $DOWNLOADED'
# Without a package to upgrade, there is no need for a second list.
updates=$(grep -E " $own-(updates|security) " <<<"$sources" || :)
[[ $downloaded == *libc6* && $suite == "$own" ]] || updates=

UPDATES=$updates DOWNLOADED=$downloaded mmdebstrap --quiet --mode=root --variant=essential \
    --format=tar ${included:+"--include=$included"} --customize-hook="$hook" \
    --aptopt="$(apt-config dump | grep -Ei '^Acquire::(https?::|Check-)' || echo '//')" \
    --dpkgopt=force-unsafe-io \
    "$suite" "$tarball.new" "$(grep -m 1 " $own " <<<"$sources" | sed "s/ $own / $suite /")"
mv "$tarball.new" "$tarball"
