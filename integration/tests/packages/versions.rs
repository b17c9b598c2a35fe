//! An upgrade is one step, in both directions.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use squeezy_integration::{Containerd, Node, Output, built, host, http, on_host};
use squeezy_state::VmDir;

/// A prefix, and builds that differ in every file.
struct Versions(tempfile::TempDir);

impl Versions {
    fn new() -> Result<Self> {
        let versions = Self(tempfile::tempdir_in("/run")?);
        // Neither a program, nor a kernel, nor an archive minds zeros at its end.
        on_host(&format!(
            "cd {:?}; chmod 755 .
             for n in 1 2 3; do
                 cp -r {:?} $n
                 find $n -type f ! -name uninstall -exec truncate -s +$((n * 512)) {{}} +
             done",
            versions.0.path(),
            built("dist")?
        ))?;
        Ok(versions)
    }

    fn path(&self, inner: &str) -> PathBuf {
        self.0.path().join(inner)
    }

    fn install_command(&self, source: &str) -> String {
        format!(
            "{:?}/bin/squeezy install {:?}",
            self.path(source),
            self.path("prefix")
        )
    }

    fn install(&self, source: &str) -> Result<String> {
        on_host(&self.install_command(source))
    }

    fn node(&self) -> Result<Node> {
        let containerd = Containerd {
            prefix: Some(self.path("prefix")),
            ..Containerd::default()
        };
        // The kernel's usual path, as `squeezy config` prints it.
        let kernel = self.path("prefix/share/squeezy/vmlinuz");
        Node::new(containerd, &format!("vm.kernel = {kernel:?}"))
    }

    /// The build that a file is from, given the file's name in a version.
    fn build_of(&self, file: &Path, name: &str) -> Result<u64> {
        Ok((file.metadata()?.len() - built("dist")?.join(name).metadata()?.len()) / 512)
    }

    /// The build that all of a running container's programs are from.
    fn build_running(&self, node: &Node, id: &str) -> Result<u64> {
        let bundle = node.path(&format!("state/io.containerd.runtime.v2.task/default/{id}"));
        let vm = VmDir::at(bundle.join("vm").canonicalize()?);
        let (plan, status) = (vm.identity()?.plan, host::status(vm.path())?);
        let mut processes = host::squeezy_processes().into_iter();
        let shim = processes.find(|(_, command)| command.contains(&format!("-id {id} ")));
        let exe = |pid: u32| PathBuf::from(format!("/proc/{pid}/exe"));
        let files = [
            (
                exe(shim.context("no shim")?.0.unsigned_abs()),
                "bin/containerd-shim-squeezy-v2",
            ),
            (exe(status.supervisor_pid), "bin/containerd-shim-squeezy-v2"),
            (exe(node.tasks()?.get(id)?.pid), "libexec/squeezy/payer"),
            (plan.file_server, "libexec/squeezy/squeezy-fileserver"),
            (plan.kernel, "share/squeezy/vmlinuz"),
            (plan.initrd, "share/squeezy/initrd.cpio"),
        ];
        let builds = files.iter().map(|(file, name)| self.build_of(file, name));
        let builds = builds.collect::<Result<Vec<_>>>()?;
        ensure!(
            builds.iter().all(|build| *build == builds[0]),
            "{id} has {builds:?}"
        );
        Ok(builds[0])
    }

    /// Starts a container that stays, and returns its build.
    fn start(&self, node: &Node, id: &str) -> Result<u64> {
        node.run(id).detach(&[])?;
        self.build_running(node, id)
    }

    fn count(&self) -> Result<usize> {
        Ok(fs::read_dir(self.path("prefix/libexec/squeezy/versions"))?.count())
    }
}

#[test]
fn a_pod_that_starts_during_upgrades_gets_all_of_one_version() -> Result<()> {
    let versions = Versions::new()?;
    versions.install("1")?;
    let node = versions.node()?;
    let switch = |turn: usize| versions.install(["2", "1"][turn % 2]);
    http::under_load(switch, || {
        let mut builds = Vec::new();
        while builds.len() < 10 || !builds.contains(&1) || !builds.contains(&2) {
            ensure!(builds.len() < 50, "{builds:?}");
            builds.push(versions.start(&node, &format!("pod{}", builds.len()))?);
        }
        Ok(())
    })?;
    assert_eq!(node.vms()?.len(), 2);
    Ok(())
}

#[test]
fn an_install_that_is_killed_at_any_step_leaves_a_working_node() -> Result<()> {
    let versions = Versions::new()?;
    // The first is installed flat, as the last release was.
    on_host(&format!(
        "cp -r {:?} {:?}",
        versions.path("1"),
        versions.path("prefix")
    ))?;
    let (node, mut builds) = (versions.node()?, Vec::new());
    let kill = "strace -o /dev/null -e inject=/^rename:signal=KILL:when=2";
    for source in ["2", "3"] {
        // Each run gets one rename further than the run before it.
        let run = format!("{kill} {} || exit", versions.install_command(source));
        loop {
            let outcome = Output::of_script(&run)?;
            builds.push(versions.start(&node, &format!("pod{}", builds.len()))?);
            match outcome.code {
                0 => break,
                _ => ensure!(outcome.code == 137 && builds.len() < 40, "{outcome:?}"),
            }
        }
    }
    assert!(builds.len() > 16 && builds.is_sorted(), "{builds:?}");
    builds.dedup();
    assert_eq!(builds, [1, 2, 3]);
    assert_eq!(versions.build_running(&node, "pod0")?, 1);
    assert_eq!(node.exec("pod0", "echo here")?.success()?, "here");
    assert_eq!(
        on_host(&format!("find {:?} -name '*-new'", versions.path("prefix")))?,
        ""
    );
    Ok(())
}

#[test]
fn the_previous_version_comes_back_and_older_ones_go_once_unused() -> Result<()> {
    let versions = Versions::new()?;
    versions.install("1")?;
    let node = versions.node()?;
    let mut first = node.run("first").workload_with_data()?;
    versions.install("2")?;
    versions.install("3")?;
    // Only a VM of an older version is there to judge the config.
    let config = fs::read(node.path("squeezy.toml"))?;
    node.set_config("a mistake")?;
    let squeezy = versions.path("prefix/bin/squeezy");
    on_host(&format!(
        "{squeezy:?} metrics | grep -x 'squeezy_config_valid 0'"
    ))?;
    fs::write(node.path("squeezy.toml"), config)?;
    assert_eq!((versions.start(&node, "third")?, versions.count()?), (3, 3));

    versions.install("prefix/libexec/squeezy/previous")?;
    assert_eq!(versions.start(&node, "second")?, 2);
    assert_eq!(versions.build_running(&node, "first")?, 1);
    assert_eq!(node.exec("third", "echo here")?.success()?, "here");
    first.ask("verify")?;

    first.finish()?;
    ["second", "third"]
        .into_iter()
        .try_for_each(|id| node.remove(id))?;
    on_host(&format!("{squeezy:?} drain --all --wait"))?;
    node.wait_until_gone()?;
    versions.install("2")?;
    assert_eq!(versions.count()?, 2);
    Ok(())
}
