//! Ways in which one pod could hold up its VM, or one VM its node. The suite `faults` tries each
//! once, and the soak times two witnesses meanwhile.

pub mod pod;
pub mod vm;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::cri::{Container, Cri, Pod};
use crate::{Status, host, on_host};

const IDLE: &str = "exec workload pause";

/// Causes a fault, checks that the witnesses go on meanwhile, and leaves nothing of it.
pub type Fault = fn(&Scene) -> Result<()>;

pub const FAULTS: [(&str, Fault); 9] = [
    ("moves between cpusets", pod::move_between_cpusets),
    ("execs leave children", pod::leave_children),
    ("splices hold pipes", pod::hold_pipes),
    ("a terminal leaves a job", pod::leave_a_job),
    ("unanswered port-forwards", pod::flood_port_forwards),
    ("writes to a frozen volume", pod::write_while_frozen),
    ("a takeover fails", vm::fail_takeovers),
    ("a stopped VMM", vm::stop_the_vmm),
    ("a stopped supervisor", vm::stop_the_supervisor),
];

/// A node with two VMs. Faults happen in that of the namespace `default`.
pub struct Scene<'a> {
    pub cri: &'a Cri,
    /// A witness in that VM. It has the volume at `/v`.
    pub near: &'a Container<'a>,
    pub near_pod: &'a Pod<'a>,
    /// A witness in another pool.
    pub far: &'a Container<'a>,
    /// A file system of its own, which can be frozen.
    volume: PathBuf,
    vm_dir: PathBuf,
}

/// What a witness does, again and again.
pub fn probe(witness: &Container) -> Result<()> {
    let said = witness.sh("[ ! -e /v/$$ ] && echo here")?;
    ensure!(said == "here", "{said}");
    Ok(())
}

impl Scene<'_> {
    /// Sets one up for `play`. Both witnesses and their VM must last through it.
    pub fn with(play: impl FnOnce(&Scene) -> Result<()>) -> Result<()> {
        let cri = Cri::start()?;
        (cri.node).set_config("vm.timeout_seconds = 600\nvm.idle_seconds = 0")?;
        let volume = cri.node.path("volume");
        on_host(&format!(
            "mkfs.ext4 -q {volume:?}.img 64M; mount --mkdir -o loop {volume:?}.img {volume:?}"
        ))?;

        let near_pod = cri.pod("near").run()?;
        let vm_dir = host::vm_dirs().pop().context("there is no VM")?;
        let near = near_pod
            .container("app", IDLE)
            .mount(&volume, "/v")
            .start()?;
        let far_pod = cri.pod("far").in_namespace("other").run()?;
        let far = far_pod.container("app", IDLE).start()?;
        let scene = Scene {
            cri: &cri,
            near: &near,
            near_pod: &near_pod,
            far: &far,
            volume,
            vm_dir,
        };

        let vmm = scene.vm()?.vmm_pid;
        play(&scene)?;
        ensure!(scene.vm()?.vmm_pid == vmm && near_pod.is_ready()?);
        scene.probe_both()
    }

    pub fn vm(&self) -> Result<Status> {
        host::status(&self.vm_dir)
    }

    pub fn vm_file(&self, name: &str) -> PathBuf {
        self.vm_dir.join(name)
    }

    fn probe_both(&self) -> Result<()> {
        probe(self.near).and(probe(self.far))
    }

    /// A new pod beside the near witness.
    fn pod(&self) -> Result<Pod<'_>> {
        self.cri.pod(&format!("pod{}", fastrand::u32(..))).run()
    }
}

/// Runs a script on the host when it is dropped.
struct Undo(String);

impl Undo {
    fn after(script: String, undo: String) -> Result<Self> {
        on_host(&script).map(|_| Self(undo))
    }

    fn stop(pid: u32) -> Result<Self> {
        Self::after(format!("kill -STOP {pid}"), format!("kill -CONT {pid}"))
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        if let Err(error) = on_host(&self.0) {
            eprintln!("{}: {error}", self.0);
        }
    }
}
