#!/bin/bash
# Builds everything, and lays it out under target/dist flat, as one version's files.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

need_cargo
cd "$ROOT"
dist=$ROOT/target/dist

build_programs() {
    say "Building the shim, the command, the file server, the payer and the guest's agent"
    release_cargo build --bin={containerd-shim-squeezy-v2,squeezy,squeezy-{agent,fileserver,installer,payer,workload},fake-agent}
}

# Side by side, since each has long steps that use one core.
exec {built}< <(hack/build-kernel.sh)
build_programs
criu=$(hack/build-criu.sh)
read -r -u "$built" kernel || die "the kernel's build failed"

rm -rf "$dist"
install -D -t "$dist/bin" "$PROGRAMS"/{containerd-shim-squeezy-v2,squeezy}
install -D -t "$dist/libexec/squeezy" hack/packaging/uninstall "$PROGRAMS/squeezy-fileserver" "$criu/criu"
install "$PROGRAMS/squeezy-payer" "$dist/libexec/squeezy/payer"
install -D -m 644 -t "$dist/share/squeezy" "$kernel/vmlinuz"
install -D "$PROGRAMS/squeezy-agent" target/initrd/init
echo init | cpio --quiet -o -H newc -R 0:0 -D target/initrd >"$dist/share/squeezy/initrd.cpio"

# Not installed.
install -D -t target/guest "$PROGRAMS"/{squeezy-installer,squeezy-workload,fake-agent}
ln -sfn "$kernel" target/kernel
ln -sfn "$criu" target/criu
