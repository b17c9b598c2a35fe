//! What the host sees. In the sandbox, that is only what the tests have started.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use rustix::fs::{SeekFrom, seek};
use squeezy_protocol::supervisor::{
    Hello, Purpose, Reply, SOCKET_NAME, STATE_DIR, Status, VMS_DIR,
};
use squeezy_protocol::{Size, frame};

pub fn vm_dirs() -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(STATE_DIR).join(VMS_DIR));
    entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect()
}

pub fn status(vm_dir: &Path) -> Result<Status> {
    let ask = async {
        let mut stream = tokio::net::UnixStream::connect(vm_dir.join(SOCKET_NAME)).await?;
        frame::send(&mut stream, &Hello::from(Purpose::Status)).await?;
        frame::receive::<Reply<Status>>(&mut stream).await
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let reply = runtime.block_on(async { tokio::time::timeout(crate::TIMEOUT, ask).await })??;
    reply.map_err(|error| anyhow!(error))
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
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let command = fs::read_to_string(entry.path().join("cmdline")).ok()?;
        Some((pid, command.replace('\0', " ")))
    });
    processes.collect()
}

/// Those of shims, supervisors, QEMUs and virtiofsds.
pub fn squeezy_processes() -> Vec<(i32, String)> {
    let ours = [
        "containerd-shim-squeezy-v2",
        "qemu-system-x86_64",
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
