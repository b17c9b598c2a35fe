#!/bin/bash
# Writes to the directory $1 the licences of all that is in a package, and where its source is.
# shellcheck source=hack/kernel-lib.sh
. "$(dirname "$0")/kernel-lib.sh"

need_cargo
cd "$ROOT"
out=${1:?usage: notices.sh DIR}
registry=${CARGO_HOME:-$HOME/.cargo}/registry/src
install -D -m 644 LICENSE "$out/copyright"
cp -r kernel-patches criu-patches "$out"
install -m 644 target/criu/COPYING "$out/criu-patches"
for library in libprotobuf-c-dev libnl-3-dev libnet1-dev uuid-dev; do
    [ ! -e "/usr/share/doc/$library/copyright" ] || cat "/usr/share/doc/$library/copyright"
done | gzip -n >"$out/criu-libraries.txt.gz"
cp target/kernel/config "$out/kernel.config"

cargo tree --locked --quiet --edges normal,no-proc-macro --prefix none --format '{p} {l}' \
    --package=squeezy-{shim,cli,agent,fileserver,installer,payer} | sed -E '/^(squeezy-|$)/d; s/ \([*/][^)]*\)//g' | sort -u | while read -r name version licence; do
    printf '\n======== %s %s: %s\n\n' "$name" "$version" "$licence"
    find "$registry"/*/"$name-${version#v}" -maxdepth 1 -type f \
        \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) -exec cat {} +
done | gzip -n >"$out/crates.txt.gz"

package_version() { dpkg-query -W -f '${Version}' "$1" 2>/dev/null || echo "of the build's host"; }
kernel="Debian's package linux-source-$KERNEL_SERIES $(package_version "linux-source-$KERNEL_SERIES")"
[[ $KERNEL_SOURCE == /usr/src/linux-source-* ]] || kernel="the tree or tarball ${KERNEL_SOURCE##*/}"
cat >"$out/SOURCES" <<END
Squeezy is under Apache-2.0: see the file "copyright". This package also has:

vmlinuz     $(sed -n 's/^# \(Linux.*\) Kernel Configuration/\1/p' target/kernel/config), under GPL-2.0 (kernel-patches/COPYING). Its source is
            $kernel,
            with kernel-patches applied in the order of its file "series", configured by kernel.config.
criu        CRIU $CRIU_VERSION, under GPL-2.0 (criu-patches/COPYING). Its source is Debian's package criu,
            with criu-patches applied. It is linked statically with glibc, and with the
            libraries in criu-libraries.txt.gz: protobuf-c, libnl, libnet and libuuid.
crates      crates.txt.gz names each one that is linked in, with its licence.
libraries   Squeezy's own programs are linked statically with glibc $(package_version libc6),
            the file server and the agent, in initrd.cpio, with libseccomp $(package_version libseccomp2),
            and the file server with libcap-ng $(package_version libcap-ng0).
            All are under LGPL-2.1. Building Squeezy's source links them with your own copies.

https://snapshot.debian.org keeps the source of each version of a Debian package.
END
[ ! -e /usr/share/common-licenses/LGPL-2.1 ] || cp /usr/share/common-licenses/LGPL-2.1 "$out"
