#!/bin/bash
# Packs target/dist into target/package: a .deb, a tarball, and the DaemonSet's image.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

cd "$ROOT"
umask 022
version=$(target/dist/bin/squeezy --version | cut -d' ' -f2)
out=$ROOT/target/package
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -rf "$out"
mkdir -p "$out" "$work"/{deb/DEBIAN,layer}
pack() { tar --create --owner=0 --group=0 --sort=name "$@"; }

say "Packing version $version"
tree=$work/layer/payload
cp -r target/dist "$tree"
hack/notices.sh "$tree/share/doc/squeezy"
cp -r README.md CHANGELOG.md LICENSE docs deploy kernel-config "$tree/share/doc/squeezy"
chmod -R u=rwX,go=rX "$work"
# Unpacked over another version, it has its files in place before any link leads to them.
"$tree/bin/squeezy" install "$work/tarball" >/dev/null
(cd "$work/tarball" && find libexec share bin ! -type l | sort && find libexec share bin -type l) |
    pack --gzip --file "$out/squeezy-$version-x86_64.tar.gz" --directory "$work/tarball" --no-recursion --files-from -

# dpkg replaces files one by one, so it gets the links and a flat copy, which postinst installs.
cp -a "$work/tarball" "$work/deb/usr"
rm -r "$work/deb/usr/libexec/squeezy/"{versions,current,uninstall}
mkdir "$work/deb/usr/lib"
cp -r target/dist "$work/deb/usr/lib/squeezy"
rm "$work/deb/usr/lib/squeezy/libexec/squeezy/uninstall"
chmod -R u=rwX,go=rX "$work/deb"
for completion in bash:bash-completion/completions/squeezy zsh:zsh/vendor-completions/_squeezy \
    fish:fish/vendor_completions.d/squeezy.fish; do
    "$tree/bin/squeezy" completions "${completion%%:*}" |
        install -D -m 644 /dev/stdin "$work/deb/usr/share/${completion#*:}"
done
install -t "$work/deb/DEBIAN" hack/packaging/{preinst,postinst,prerm}
sed "s/@VERSION@/$version/; s/@SIZE@/$(du -sk "$work/deb/usr" | cut -f1)/" hack/packaging/control >"$work/deb/DEBIAN/control"
dpkg-deb --root-owner-group -Zgzip --build "$work/deb" "$out" >/dev/null

# In the format of `docker save`.
install target/guest/squeezy-installer "$work/layer"
pack --file "$work/layer.tar" --directory "$work/layer" payload squeezy-installer
cat >"$work/config.json" <<END
{"architecture": "amd64", "os": "linux",
 "config": {"Entrypoint": ["/squeezy-installer"],
            "Env": ["PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"]},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum <"$work/layer.tar" | cut -d' ' -f1)"]}}
END
cat >"$work/manifest.json" <<END
[{"Config": "config.json", "Layers": ["layer.tar"], "RepoTags": ["localhost/squeezy-installer:$version"]}]
END
pack --file "$out/squeezy-installer-$version.tar" --directory "$work" manifest.json config.json layer.tar
ls -1 "$out"/*
