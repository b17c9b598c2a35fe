//! What the host sees. In the sandbox, that is only what the tests have started.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use rustix::fs::{SeekFrom, seek};
use squeezy_api::client::operator;
use squeezy_cgroup::Cgroup;
use squeezy_state::VmDir;
use squeezy_util::Size;

use crate::Status;

pub fn vm_dirs() -> Vec<PathBuf> {
    let dirs = VmDir::live().unwrap_or_default();
    dirs.iter().map(|dir| dir.path().into()).collect()
}

fn ask<T>(call: impl Future<Output = squeezy_error::Result<T>>) -> Result<T> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let in_time = async { tokio::time::timeout(crate::TIMEOUT, call).await };
    Ok(runtime.enable_all().build()?.block_on(in_time)??)
}

pub fn status(vm_dir: impl AsRef<Path>) -> Result<Status> {
    ask(operator::status(&VmDir::at(vm_dir.as_ref().into()))).map(Status::from)
}

/// Ends a VM, if it has a supervisor.
pub fn stop(vm_dir: &Path) {
    let _ = ask(operator::stop(&VmDir::at(vm_dir.into())));
}

pub fn vm_cgroups() -> Vec<PathBuf> {
    let parents = ["", "kubepods"].map(|name| Cgroup::at(name).dir().and_then(fs::read_dir));
    let entries = parents.into_iter().flatten().flatten();
    let paths = entries.flatten().map(|entry| entry.path());
    paths
        .filter(|path| path.to_string_lossy().contains("/squeezy-"))
        .collect()
}

/// The memory that a file on a tmpfs really takes.
pub fn resident(file: &Path) -> Result<Size> {
    Ok(Size::new(file.metadata()?.blocks() * 512))
}

/// The guest's addresses of the blocks that the host has memory behind.
pub fn resident_blocks(vm: &Status) -> Result<BTreeSet<u64>> {
    let file = File::open(&vm.partitions_file)?;
    let (mut blocks, mut offset) = (BTreeSet::new(), 0);
    while let Ok(data) = seek(&file, SeekFrom::Data(offset)) {
        let block = Size::new(data).round_down(Size::BLOCK);
        blocks.insert(vm.partitions_address + block.bytes());
        offset = (block + Size::BLOCK).bytes();
    }
    Ok(blocks)
}

/// The pids and command lines of all processes.
pub fn processes() -> Vec<(i32, String)> {
    let all = procfs::process::all_processes().into_iter().flatten();
    let processes =
        (all.flatten()).filter_map(|p| Some((p.pid, p.cmdline().ok()?.join(" ") + " ")));
    processes.collect()
}

/// Those of shims, stand-ins, dialers, supervisors, VMMs and file servers.
pub fn squeezy_processes() -> Vec<(i32, String)> {
    let ours = [
        "containerd-shim-squeezy-v2",
        "squeezy-task",
        "squeezy-dialer",
        "qemu-system-x86_64",
        "cloud-hypervisor",
        "squeezy-fileserver",
        // The file server of the last release.
        "virtiofsd",
    ];
    let mut processes = processes();
    processes.retain(|(_, command)| {
        let program = command.split(' ').next().unwrap_or_default();
        ours.iter().any(|name| Path::new(program).ends_with(name))
    });
    processes
}

pub fn mounts_under(dir: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let mounts = fs::read_to_string("/proc/self/mounts")?;
    let targets = mounts
        .lines()
        .filter_map(|line| Some(PathBuf::from(line.split(' ').nth(1)?.replace("\\040", " "))));
    Ok(targets.filter(|target| target.starts_with(&dir)).collect())
}

/// What the file servers have mounted besides their roots: all that guests can see.
pub fn exports() -> Vec<String> {
    let processes = squeezy_processes().into_iter();
    let servers = processes.filter(|(_, command)| command.contains("--shared-dir"));
    let tables =
        servers.filter_map(|(pid, _)| fs::read_to_string(format!("/proc/{pid}/mounts")).ok());
    let tables: String = tables.collect();
    let exports = tables
        .lines()
        .filter(|line| line.split(' ').nth(1) != Some("/"));
    exports.map(String::from).collect()
}

pub fn signal(pid: impl TryInto<i32>, signal: nix::sys::signal::Signal) -> Result<()> {
    let pid = pid.try_into().map_err(|_| anyhow!("not a pid"))?;
    Ok(nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(pid),
        signal,
    )?)
}

/// Sends SIGSTOP, and waits until every thread of the process has stopped.
pub fn suspend(pid: impl TryInto<i32>) -> Result<()> {
    let pid = pid.try_into().map_err(|_| anyhow!("not a pid"))?;
    signal(pid, nix::sys::signal::Signal::SIGSTOP)?;
    crate::eventually(|| {
        for thread in procfs::process::Process::new(pid)?.tasks()? {
            ensure!(thread?.stat()?.state == 'T', "{pid} still runs");
        }
        Ok(())
    })
}

/// A network namespace with an interface, as CNI would make it. Dropping it removes it.
pub struct PodNetwork(u8);

impl PodNetwork {
    pub fn new(number: u8) -> Result<Self> {
        crate::on_host(&format!(
            "ip netns add pod{number}
             ip link add pod{number} type veth peer name eth0 netns pod{number}
             ip address add 10.79.{number}.1/24 dev pod{number}; ip link set pod{number} up
             ip -n pod{number} address add 10.79.{number}.2/24 dev eth0
             ip -n pod{number} link set eth0 up; ip -n pod{number} link set lo up"
        ))?;
        Ok(Self(number))
    }

    /// The flags that put a container of `ctr run` in it.
    pub fn flags(&self) -> [String; 2] {
        [
            "--with-ns".into(),
            format!("network:/run/netns/pod{}", self.0),
        ]
    }

    pub fn address(&self, port: u16) -> std::net::SocketAddr {
        ([10, 79, self.0, 2], port).into()
    }

    /// Runs a command there, on the host.
    pub fn run(&self, command: &str) -> Result<String> {
        crate::on_host(&format!("nsenter -n/run/netns/pod{} {command}", self.0))
    }
}

impl Drop for PodNetwork {
    fn drop(&mut self) {
        let _ = crate::on_host(&format!(
            "ip link delete pod{0}; ip netns delete pod{0}",
            self.0
        ));
    }
}

/// Changes a figure that the sandbox's processes read in `/proc/meminfo`, until it is dropped.
pub struct Meminfo;

impl Meminfo {
    pub fn with(node: &crate::Node, key: &str, value: Size) -> Result<Self> {
        let (file, kib) = (node.path("meminfo"), value.bytes() >> 10);
        crate::on_host(&format!(
            "sed 's/^{key}:.*/{key}: {kib} kB/' /proc/meminfo >{file:?}
             mount --bind {file:?} /proc/meminfo"
        ))?;
        Ok(Self)
    }
}

impl Drop for Meminfo {
    fn drop(&mut self) {
        let _ = crate::on_host("umount --lazy /proc/meminfo");
    }
}

/// Mounts what Squeezy backs a guest with, and unmounts it when dropped.
pub struct HugeTmpfs(pub PathBuf);

impl HugeTmpfs {
    pub fn mount(path: PathBuf) -> Result<Self> {
        fs::create_dir(&path)?;
        let flags = rustix::mount::MountFlags::empty();
        rustix::mount::mount("huge", &path, "tmpfs", flags, c"huge=always,size=0")?;
        Ok(Self(path))
    }
}

impl Drop for HugeTmpfs {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.0, rustix::mount::UnmountFlags::DETACH);
    }
}
