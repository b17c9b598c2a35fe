//! A cgroup of the host's, on v1 or v2: above all the one that caps a VM's memory.
//!
//! That one's path follows from the VM's name and identity, so a new supervisor finds it with no
//! record. With systemd it is inside a delegated scope. Either way, its files are then ours to write.

mod cpu;
mod scope;
mod systemd;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use squeezy_host::config::CgroupDriver as Driver;

use self::scope::Scope;

const ROOT: &str = "/sys/fs/cgroup";
/// How deep in the hierarchy the kubelet's cgroup for all pods is looked for.
const MAX_DEPTH: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Cgroup {
    /// Its path within a hierarchy.
    name: PathBuf,
    /// Its directory in the hierarchy that has the memory controller.
    dir: PathBuf,
    is_v2: bool,
    /// The scope that it is in, with systemd.
    scope: Option<Scope>,
    is_among_pods: bool,
}

fn naming<T>(path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

fn write(path: PathBuf, text: &str) -> io::Result<()> {
    naming(&path, fs::write(&path, text))
}

/// Polls until `attempt` succeeds, or gives its last error.
fn retry(mut attempt: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            result => return result,
        }
    }
}

impl Cgroup {
    /// The cgroup with this relative path, whether or not it exists.
    pub fn at(name: &Path) -> Self {
        let is_v2 = Path::new(ROOT).join("cgroup.controllers").exists();
        let root = Path::new(ROOT).join(if is_v2 { "" } else { "memory" });
        Self {
            name: name.into(),
            dir: root.join(name),
            is_v2,
            scope: None,
            is_among_pods: false,
        }
    }

    fn in_scope(slice: &Path, name: &str) -> Self {
        let unit = format!("{name}.scope");
        let cgroup = Self::at(&slice.join(&unit).join("vm"));
        let slice = slice.file_name().unwrap_or_default().display().to_string();
        let scope = Some(Scope { slice, unit });
        Self { scope, ..cgroup }
    }

    /// The cgroup of the VM with this name.
    pub fn of_vm(name: &str, driver: Driver) -> Self {
        let name = format!("squeezy-{name}");
        match driver {
            Driver::Systemd => Self::in_scope(Path::new("system.slice"), &name),
            Driver::Cgroupfs => Self::at(Path::new(&name)),
        }
    }

    /// The same for a VM that is in `pods`, the kubelet's cgroup for all of its pods.
    pub fn of_vm_among(pods: &Path, name: &str, driver: Driver) -> Self {
        // The kubelet takes any name with that word for a pod's, and kills what it does not know.
        let name = format!("squeezy-{}", name.replace("pod", "p_d"));
        let is_slice = pods.extension().is_some_and(|kind| kind == "slice");
        let cgroup = match driver {
            Driver::Systemd if is_slice => Self::in_scope(pods, &name),
            _ => Self::at(&pods.join(name)),
        };
        Self {
            is_among_pods: true,
            ..cgroup
        }
    }

    /// Every cgroup that exists and may be that of the VM with this name.
    pub fn find_vm(name: &str) -> Vec<Self> {
        let drivers = [Driver::Cgroupfs, Driver::Systemd];
        let mut found = Vec::from(drivers.map(|driver| Self::of_vm(name, driver)));
        let mut level = vec![PathBuf::new()];
        for _ in 0..MAX_DEPTH {
            let below = |parent: &PathBuf| {
                let entries = fs::read_dir(Self::at(parent).dir).into_iter().flatten();
                let dirs = entries.flatten().filter(|entry| entry.path().is_dir());
                Vec::from_iter(dirs.map(|dir| parent.join(dir.file_name())))
            };
            level = level.iter().flat_map(below).collect();
            let among = |pods| drivers.map(|driver| Self::of_vm_among(pods, name, driver));
            found.extend(level.iter().map(PathBuf::as_path).flat_map(among));
        }
        found.retain(|cgroup| cgroup.dir.exists());
        found
    }

    /// Whether the host has what this driver needs. Returns the hierarchy's version.
    pub fn check(driver: Driver) -> io::Result<&'static str> {
        if driver == Driver::Systemd && Driver::detect() != driver {
            return Err(io::Error::other(
                "the driver is systemd, which is not running",
            ));
        }
        let root = Self::of_vm("", Driver::Cgroupfs);
        let file = root
            .dir
            .with_file_name(root.pick("memory.stat", "cgroup.controllers"));
        let text = naming(&file, fs::read_to_string(&file))?;
        if root.is_v2 && !text.split_whitespace().any(|name| name == "memory") {
            return Err(io::Error::other("there is no memory controller"));
        }
        Ok(root.pick("v1", "v2"))
    }

    pub fn path(&self) -> &Path {
        &self.dir
    }

    fn pick<'a>(&self, v1: &'a str, v2: &'a str) -> &'a str {
        if self.is_v2 { v2 } else { v1 }
    }

    /// Makes it, with no limit and no swap. With systemd, this process moves into the scope, beside it.
    pub fn make(&self) -> io::Result<()> {
        let parent = self.dir.with_file_name("");
        let levels = match &self.scope {
            Some(scope) => scope.enter(&parent).map(|()| 1)?,
            None => self.name.iter().count(),
        };
        let is_weighed = self.is_among_pods && self.scope.is_none();
        let controllers = if is_weighed {
            "+memory +cpu"
        } else {
            "+memory"
        };
        naming(&parent, fs::create_dir_all(&parent))?;
        let above = Vec::from_iter(parent.ancestors().take(levels));
        for dir in above.iter().rev().filter(|_| self.is_v2) {
            write(dir.join("cgroup.subtree_control"), controllers)?;
        }
        naming(&self.dir, fs::create_dir_all(&self.dir))?;
        // On v2, a kernel with no swap lacks the file.
        let swap = self
            .dir
            .join(self.pick("memory.swappiness", "memory.swap.max"));
        match swap.exists() {
            true => write(swap, "0"),
            false => Ok(()),
        }
    }

    pub fn create(&self, limit: u64) -> io::Result<()> {
        self.make().and_then(|()| self.set_limit(limit))
    }

    pub fn admit(&self, pid: u32) -> io::Result<()> {
        write(self.dir.join("cgroup.procs"), &pid.to_string())
    }

    /// Opens the file to which a process writes `0` to join.
    pub fn entrance(&self) -> io::Result<File> {
        let path = self.dir.join("cgroup.procs");
        naming(&path, File::options().write(true).open(&path))
    }

    fn limit_file(&self) -> &'static str {
        self.pick("memory.limit_in_bytes", "memory.max")
    }

    pub fn set_limit(&self, bytes: u64) -> io::Result<()> {
        write(self.dir.join(self.limit_file()), &bytes.to_string())
    }

    /// Sets a limit that it may be over. On v2 the kernel kills for that. On v1 this waits for room.
    pub fn lower_limit(&self, bytes: u64) -> io::Result<()> {
        retry(|| self.set_limit(bytes))
    }

    fn read(&self, file: &str) -> io::Result<String> {
        let path = self.dir.join(file);
        naming(&path, fs::read_to_string(&path))
    }

    pub fn limit(&self) -> io::Result<u64> {
        Ok((self.read(self.limit_file())?.trim().parse()).unwrap_or(u64::MAX))
    }

    fn sum(&self, file: &str, keys: &[&str]) -> io::Result<u64> {
        let text = self.read(file)?;
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        let values = pairs.filter(|(key, _)| keys.contains(key));
        Ok(values.filter_map(|(_, n)| n.parse::<u64>().ok()).sum())
    }

    /// How much more it can be charged, once its idle cache has gone. The kubelet counts the same way.
    pub fn room(&self) -> io::Result<u64> {
        let usage = self.read(self.pick("memory.usage_in_bytes", "memory.current"))?;
        let usage: u64 = usage.trim().parse().map_err(io::Error::other)?;
        let idle = [self.pick("total_inactive_file", "inactive_file")];
        let working_set = usage.saturating_sub(self.sum("memory.stat", &idle)?);
        Ok(self.limit()?.saturating_sub(working_set))
    }

    /// What reclaim cannot take from it without swap.
    pub fn pinned(&self) -> io::Result<u64> {
        self.sum("memory.stat", &[self.pick("rss", "anon"), "shmem"])
    }

    pub fn in_tmpfs(&self) -> io::Result<u64> {
        self.sum("memory.stat", &["shmem"])
    }

    pub fn anonymous(&self) -> io::Result<u64> {
        self.sum("memory.stat", &[self.pick("rss", "anon")])
    }

    pub fn oom_kills(&self) -> io::Result<u64> {
        self.sum(
            self.pick("memory.oom_control", "memory.events"),
            &["oom_kill"],
        )
    }

    /// Kills what is in it, and removes it. Succeeds if there is no such cgroup. systemd removes its
    /// scope when the last process has left.
    pub fn remove(&self) -> io::Result<()> {
        let attempt = || {
            for pid in self.read("cgroup.procs")?.lines() {
                if let Some(pid) = pid.parse().ok().and_then(Pid::from_raw) {
                    let _ = kill_process(pid, Signal::KILL);
                }
            }
            naming(&self.dir, fs::remove_dir(&self.dir))
        };
        let if_there = |result: io::Result<()>| match result {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        };
        retry(|| if_there(attempt()))?;
        let twin = self.cpu_twin();
        twin.map_or(Ok(()), |dir| retry(|| if_there(fs::remove_dir(&dir))))
    }
}
