#!/bin/bash
# Builds everything, and lays it out under target/dist as `make install` will.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

need_cargo
cd "$ROOT"
dist=$ROOT/target/dist
guest=x86_64-unknown-linux-gnu

virtiofsd=$CACHE/virtiofsd-$VIRTIOFSD_VERSION
if [ ! -x "$virtiofsd/bin/virtiofsd" ]; then
    say "Building virtiofsd $VIRTIOFSD_VERSION"
    cargo install --quiet --locked virtiofsd --version "$VIRTIOFSD_VERSION" --root "$virtiofsd"
fi

kernel=$(hack/build-kernel.sh)

say "Building the shim"
cargo build --locked --release --package squeezy-shim

say "Building the guest's agent"
RUSTFLAGS="-C target-feature=+crt-static" LIBSECCOMP_LINK_TYPE=static \
    LIBSECCOMP_LIB_PATH=$(pkg-config --variable=libdir libseccomp) \
    cargo build --locked --release --target $guest --package squeezy-agent --package squeezy-workload

rm -rf "$dist"
install -D -t "$dist/bin" "$CARGO_TARGET_DIR/release/containerd-shim-squeezy-v2"
install -D -t "$dist/libexec/squeezy" "$virtiofsd/bin/virtiofsd"
install -D -m 644 -t "$dist/share/squeezy" "$kernel/vmlinuz"
install -D "$CARGO_TARGET_DIR/$guest/release/squeezy-agent" target/initrd/init
echo init | cpio --quiet -o -H newc -R 0:0 -D target/initrd >"$dist/share/squeezy/initrd.cpio"

# For tests, and not installed.
install -D -t target/guest "$CARGO_TARGET_DIR/$guest"/release/{squeezy-workload,fake-agent}
ln -sfn "$kernel" target/kernel
