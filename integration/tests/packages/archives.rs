//! The .deb and the tarball, with no checkout in sight.

use std::path::Path;

use anyhow::Result;
use squeezy_integration::packages::{DPKG, Mounts};
use squeezy_integration::{Containerd, Node, Output, built, on_host, source};

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn node_with(prefix: &Path) -> Result<Node> {
    Node::new(
        Containerd {
            prefix: Some(prefix.into()),
            ..Containerd::default()
        },
        "",
    )
}

/// Runs a container. `remove` must fail until that has ended.
fn use_and_remove(node: &Node, prefix: &Path, remove: &str) -> Result<()> {
    let docs = prefix.join("share/doc/squeezy");
    on_host(&format!(
        "cd {docs:?}; grep -q Apache copyright; grep -q 'Linux/x86.* 6.12' SOURCES
         ls CHANGELOG.md LICENSE kernel-config/hardening.config
         grep -q 'GENERAL PUBLIC' kernel-patches/COPYING; zcat crates.txt.gz | grep '== virtiofsd'"
    ))?;
    let mut hidden = Mounts::default();
    for dir in [
        built("kernel/..")?.canonicalize()?,
        source("")?.canonicalize()?,
    ] {
        hidden.add(&dir, "-t tmpfs empty")?;
    }
    let mut workload = node.run("a").workload()?;
    let refused = Output::of_script(remove)?;
    assert!(
        refused.code != 0 && refused.stderr.contains("still has pods"),
        "{refused:?}"
    );
    workload.ask("touch 8")?;
    assert_eq!(workload.finish()?, 0);
    node.wait_until_empty()?;
    on_host(remove)?;
    assert!(!Path::new("/run/squeezy").exists());
    node.wait_until_gone()
}

#[test]
fn the_tarball_runs_from_anywhere_and_removes_itself() -> Result<()> {
    let dir = tempfile::tempdir_in("/run")?;
    let prefix = dir.path().join("a, prefix");
    let node = node_with(&prefix)?;
    let tarball = built(&format!("package/squeezy-{VERSION}-x86_64.tar.gz"))?;
    on_host(&format!(
        "mkdir {prefix:?}; tar -C {prefix:?} -xf {tarball:?}"
    ))?;
    use_and_remove(
        &node,
        &prefix,
        &format!("{prefix:?}/libexec/squeezy/uninstall"),
    )?;
    assert_eq!(prefix.read_dir()?.count(), 0);
    Ok(())
}

#[test]
fn the_deb_installs_and_leaves_nothing() -> Result<()> {
    let node = node_with(Path::new("/usr"))?;
    let _overlays = Mounts::for_dpkg(&node)?;
    let deb = built(&format!("package/squeezy_{VERSION}_amd64.deb"))?;
    on_host(&format!("{DPKG} --install {deb:?}; squeezy ls"))?;
    use_and_remove(
        &node,
        Path::new("/usr"),
        &format!("{DPKG} --remove squeezy"),
    )?;
    let left = format!(
        "cd {:?}; find usr -type f; find usr dpkg -name '*squeezy*'",
        node.path("")
    );
    assert_eq!(on_host(&left)?, "");
    Ok(())
}
