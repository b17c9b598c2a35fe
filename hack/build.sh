#!/bin/bash
# Builds everything, and lays it out under target/dist as `make install` will.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

need_cargo
cd "$ROOT"
dist=$ROOT/target/dist
triple=x86_64-unknown-linux-gnu

virtiofsd=$CACHE/virtiofsd-$VIRTIOFSD_VERSION
if [ ! -x "$virtiofsd/bin/virtiofsd" ]; then
    say "Building virtiofsd $VIRTIOFSD_VERSION"
    cargo install --quiet --locked virtiofsd --version "$VIRTIOFSD_VERSION" --root "$virtiofsd"
fi

kernel=$(hack/build-kernel.sh)

# The agent must be static. With the rest so too, what they share is compiled once.
say "Building the shim, the command and the guest's agent"
RUSTFLAGS="-C target-feature=+crt-static" LIBSECCOMP_LINK_TYPE=static \
    LIBSECCOMP_LIB_PATH=$(pkg-config --variable=libdir libseccomp) \
    cargo build --locked --release --target $triple --workspace --exclude squeezy-integration
programs=$CARGO_TARGET_DIR/$triple/release

rm -rf "$dist"
install -D -t "$dist/bin" "$programs"/{containerd-shim-squeezy-v2,squeezy}
install -D -t "$dist/libexec/squeezy" "$virtiofsd/bin/virtiofsd" packaging/uninstall
install -D -m 644 -t "$dist/share/squeezy" "$kernel/vmlinuz"
install -D "$programs/squeezy-agent" target/initrd/init
echo init | cpio --quiet -o -H newc -R 0:0 -D target/initrd >"$dist/share/squeezy/initrd.cpio"

# Not installed.
install -D -t target/guest "$programs"/{squeezy-installer,squeezy-workload,fake-agent}
ln -sfn "$kernel" target/kernel
