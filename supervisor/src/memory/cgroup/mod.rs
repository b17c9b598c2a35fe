//! The cgroup that caps a VM's memory on its host, on cgroup v1 or v2.
//!
//! Its path follows from the VM's name, so a new supervisor finds it with no record. With systemd
//! it is inside a delegated scope. Either way, its files are then ours to write.

mod scope;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use squeezy_host::config::CgroupDriver as Driver;

const ROOT: &str = "/sys/fs/cgroup";
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Cgroup {
    dir: PathBuf,
    is_v2: bool,
    /// The scope's unit, with systemd.
    unit: Option<String>,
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
    /// The cgroup of the VM with this name, whether or not it exists.
    pub fn of_vm(name: &str, driver: Driver) -> Self {
        let is_v2 = Path::new(ROOT).join("cgroup.controllers").exists();
        let root = Path::new(ROOT).join(if is_v2 { "" } else { "memory" });
        let unit = (driver == Driver::Systemd).then(|| format!("squeezy-{name}.scope"));
        let dir = match &unit {
            Some(unit) => root.join(scope::SLICE).join(unit).join("vm"),
            None => root.join(format!("squeezy-{name}")),
        };
        Self { dir, is_v2, unit }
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

    /// Makes it. With systemd, this process moves into the scope, beside the VM's cgroup.
    pub fn create(&self, limit: u64) -> io::Result<()> {
        let parent = self.dir.with_file_name("");
        if let Some(unit) = &self.unit {
            scope::enter(unit, &parent)?;
        }
        if self.is_v2 {
            write(parent.join("cgroup.subtree_control"), "+memory")?;
        }
        naming(&self.dir, fs::create_dir(&self.dir))?;
        // On v2, a kernel with no swap lacks the file.
        let swap = self
            .dir
            .join(self.pick("memory.swappiness", "memory.swap.max"));
        if swap.exists() {
            write(swap, "0")?;
        }
        self.set_limit(limit)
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
        retry(|| match attempt() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        })
    }
}
