//! The .deb and the tarball, with no checkout in sight.

use std::path::{Path, PathBuf};

use anyhow::Result;
use squeezy_integration::{Containerd, Node, Output, built, on_host, source};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Mounts that go when this is dropped. They are the sandbox's alone.
struct Mounts(Vec<PathBuf>);

impl Mounts {
    fn add(&mut self, target: &Path, how: &str) -> Result<()> {
        on_host(&format!("mount {how} {target:?}"))?;
        self.0.push(target.into());
        Ok(())
    }
}

impl Drop for Mounts {
    fn drop(&mut self) {
        for target in self.0.iter().rev() {
            on_host(&format!("umount --lazy {target:?}")).unwrap();
        }
    }
}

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
         grep -q 'GENERAL PUBLIC' kernel-patches/COPYING; zcat crates.txt.gz | grep '== virtiofsd'"
    ))?;
    let mut hidden = Mounts(Vec::new());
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
    let mut overlays = Mounts(Vec::new());
    for (name, dir) in [("usr", "/usr"), ("dpkg", "/var/lib/dpkg")] {
        let (upper, work) = (node.path(name), node.path(&format!("{name}.work")));
        on_host(&format!("mkdir {upper:?} {work:?}"))?;
        let options = format!("lowerdir={dir},upperdir={upper:?},workdir={work:?}");
        overlays.add(Path::new(dir), &format!("-t overlay -o {options} overlay"))?;
    }
    let deb = built(&format!("package/squeezy_{VERSION}_amd64.deb"))?;
    let dpkg = "dpkg --log=/dev/null --path-include='*'";
    on_host(&format!("{dpkg} --install {deb:?}; squeezy ls"))?;
    use_and_remove(
        &node,
        Path::new("/usr"),
        &format!("{dpkg} --remove squeezy"),
    )?;
    let left = format!(
        "cd {:?}; find usr -type f; find usr dpkg -name '*squeezy*'",
        node.path("")
    );
    assert_eq!(on_host(&left)?, "");
    Ok(())
}
