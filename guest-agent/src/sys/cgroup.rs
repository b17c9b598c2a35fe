//! A container's or a pod's cgroup. libcontainer sets its first limits and moves processes in.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use libcgroups::common::{CgroupManager, ControllerOpt};
use libcgroups::v2::manager::Manager;
use nix::errno::Errno;
use oci_spec::runtime::LinuxResources;
use procfs::process::Process;
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Result, blocking};
use squeezy_protocol::agent::LimitPodRequest;
use squeezy_protocol::guest::POD_TASKS_VARIABLE;
use squeezy_util::{Size, cpus, fd_path, on_a_thread, tolerate};
use tokio::io::Interest;

pub const ROOT: &str = "/sys/fs/cgroup";
const PODS: &str = "/pods";

const TREE_LIMITS: [(&str, &str); 2] = [
    ("cgroup.max.descendants", "4096"),
    ("cgroup.max.depth", "64"),
];
const STAT_FILES: [&str; 7] = [
    "cpu.stat",
    "memory.current",
    "memory.events",
    "memory.max",
    "memory.stat",
    "pids.current",
    "pids.max",
];

pub fn make_parent_of_pods() -> Result<()> {
    let (root, pods) = (Cgroup("".into()), Cgroup(PODS.into()));
    root.enable_controllers()?;
    pods.make()?;
    pods.enable_controllers()
}

/// The number of the container whose cgroup a process is in or below.
pub fn container_of(process: &Process) -> Option<u64> {
    let cgroups = process.cgroups().ok()?.0;
    let unified = cgroups.iter().find(|cgroup| cgroup.hierarchy == 0)?;
    let below = unified.pathname.strip_prefix(PODS)?;
    below.split('/').nth(2)?.parse().ok()
}

/// Puts vCPUs in place of the host's CPUs, and steers libcgroups clear of what the guest lacks.
pub fn fit_to_guest(resources: &mut LinuxResources) {
    if let Some(cpu) = resources.cpu_mut()
        && let Some(host) = cpu.cpus().as_deref().and_then(cpus::parse)
    {
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        cpu.set_cpus(Some(cpus::in_guest(&host, count)));
    }
    // For -1, libcgroups also writes `memory.swap.max`. The largest number means no limit too.
    if let Some(memory) = resources.memory_mut()
        && memory.limit() == Some(-1)
    {
        memory.set_limit(Some(i64::MAX));
    }
}

/// A cgroup, by its path. The methods that are not `async` may block on the kernel's cgroup lock.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn of_pod(pod: u64) -> Self {
        Self(format!("{PODS}/{pod}").into())
    }

    pub fn of_container(pod: u64, container: u64) -> Self {
        Self(Self::of_pod(pod).0.join(container.to_string()))
    }

    /// The cgroup's path, as an OCI spec gives it.
    pub fn name(&self) -> &Path {
        &self.0
    }

    fn file(&self, name: &str) -> PathBuf {
        format!("{ROOT}{}/{name}", self.0.display()).into()
    }

    pub fn dir(&self) -> PathBuf {
        self.file("")
    }

    fn read(&self, name: &str) -> Result<String> {
        fs::read_to_string(self.file(name)).context(format_args!("read {name}"))
    }

    pub fn make(&self) -> Result<()> {
        fs::create_dir(self.file("")).context("make a cgroup")
    }

    /// Moves this process into the cgroup.
    pub fn join(&self) -> Result<()> {
        fs::write(self.file("cgroup.procs"), "0").context("join a cgroup")
    }

    /// The kernel's id of the cgroup, which is its inode number.
    pub fn id(&self) -> Result<u64> {
        Ok(self.file("").metadata().context("find the cgroup")?.ino())
    }

    /// Enables all controllers for the children. The cgroup can then have no process of its own.
    pub fn enable_controllers(&self) -> Result<()> {
        let names = self.read("cgroup.controllers")?;
        let all = String::from_iter(names.split_whitespace().map(|name| format!("+{name} ")));
        fs::write(self.file("cgroup.subtree_control"), all).context("enable a cgroup's controllers")
    }

    /// The child cgroup that an exec must join, if the container has enabled controllers for its
    /// children, as systemd does. As on runc, it is the cgroup of the container's first process.
    pub fn child_for_exec(&self, first: u32) -> Result<Option<String>> {
        if self.read("cgroup.subtree_control")?.trim().is_empty() {
            return Ok(None);
        }
        let cgroups = Process::new(first.cast_signed()).and_then(|first| first.cgroups());
        let cgroups = cgroups.context("find the container's cgroup")?.0;
        let prefix = format!("{}/", self.0.display());
        let child = (cgroups.iter()).find_map(|cgroup| cgroup.pathname.strip_prefix(&prefix));
        Ok(child.map(Into::into))
    }

    fn values(&self, name: &str) -> Result<HashMap<String, u64>> {
        Ok(parse(name, &self.read(name)?))
    }

    fn value(&self, name: &str, key: &str) -> Result<u64> {
        let value = self.values(name)?.remove(&format!("{name}/{key}"));
        Ok(value.unwrap_or(0))
    }

    /// Waits until a key of an events file has a value that is `wanted`.
    async fn wait(&self, name: &str, key: &str, wanted: impl Fn(u64) -> bool) -> Result<u64> {
        let doing = format!("watch {name}");
        let file = File::open(self.file(name)).context(&doing)?;
        let file = super::device::watch(file, Interest::PRIORITY).context(&doing)?;
        loop {
            let value = self.value(name, key)?;
            if wanted(value) {
                return Ok(value);
            }
            let ready = file.ready(Interest::PRIORITY).await;
            ready.context(&doing)?.clear_ready();
        }
    }

    pub fn stats(&self) -> Result<HashMap<String, u64>> {
        STAT_FILES.iter().try_fold(HashMap::new(), |mut all, name| {
            all.extend(self.values(name)?);
            Ok(all)
        })
    }

    /// The value of each of `keys` that the cgroup has, by the key's index.
    pub fn counters(&self, keys: &[String]) -> Result<HashMap<u32, u64>> {
        let mut all = self.stats()?;
        all.extend(self.values("memory.peak")?);
        all.insert("cgroup.procs".into(), self.pids()?.len() as u64);
        let (limit, parts) = (self.read("cpu.max")?, ["cpu.max/quota", "cpu.max/period"]);
        for (key, word) in parts.into_iter().zip(limit.split_whitespace()) {
            all.extend(word.parse().map(|value: u64| (key.into(), value)));
        }
        let value = |(index, key)| Some((index, *all.get(key)?));
        Ok((0..).zip(keys).filter_map(value).collect())
    }

    /// What reclaim could not free: all but file cache and reclaimable slab.
    pub fn memory_in_use(&self) -> Result<Size> {
        let stats = self.stats()?;
        let size = |key: &str| Size::new(stats.get(key).copied().unwrap_or(0));
        Ok(size("memory.current")
            - size("memory.stat/active_file")
            - size("memory.stat/inactive_file")
            - size("memory.stat/slab_reclaimable"))
    }

    fn size(&self, name: &str) -> Result<Size> {
        Ok(Size::new(self.values(name)?.remove(name).unwrap_or(0)))
    }

    /// All memory that counts towards the cgroup's limit.
    pub fn charge(&self) -> Result<Size> {
        self.size("memory.current")
    }

    /// The cgroup's tmpfs files and shared memory.
    pub fn shmem(&self) -> Result<Size> {
        self.value("memory.stat", "shmem").map(Size::new)
    }

    /// The cgroup's memory that is on the sleep disk, and has not been read back.
    pub fn in_swap(&self) -> Result<Size> {
        self.size("memory.swap.current")
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(Duration::from_micros(self.value("cpu.stat", "usage_usec")?))
    }

    pub fn memory_limit(&self) -> Result<Option<Size>> {
        Ok(Some(self.size("memory.max")?).filter(|limit| *limit != Size::MAX))
    }

    /// Sets a pod's limits. The number of tasks is always limited, since all pods share the
    /// kernel's pids and run queues.
    pub fn limit(&self, limits: &LimitPodRequest) -> Result<()> {
        let max_tasks = std::env::var(POD_TASKS_VARIABLE).context("limit the pod's tasks")?;
        let max_tasks: u64 = max_tasks.parse().context("limit the pod's tasks")?;
        let given = |value: u64| (value > 0).then_some(value);
        let tasks = given(limits.tasks).map_or(max_tasks, |tasks| tasks.min(max_tasks));
        let quota = given(limits.cpu_quota_micros);
        let quota = quota.map(|micros| format!("{micros} {}", limits.cpu_period_micros));
        let memory = given(limits.limit).map(|bytes| bytes.to_string());
        let write = |name, text: Option<String>| {
            let written = fs::write(self.file(name), text.as_deref().unwrap_or("max"));
            written.context(format_args!("set the pod's {name}"))
        };
        write("pids.max", Some(tasks.to_string()))?;
        write("cpu.max", quota)?;
        if let Some(weight) = given(limits.cpu_weight) {
            write("cpu.weight", Some(weight.to_string()))?;
        }
        write("memory.max", memory)
    }

    /// Bounds the cgroups that a pod's containers can make. All pods share the kernel's 65,535 ids.
    pub fn limit_tree(&self) -> Result<()> {
        let write = |(name, most)| fs::write(self.file(name), most).context(name);
        TREE_LIMITS.into_iter().try_for_each(write)
    }

    /// Whether the cgroup has run out of memory at its own limit.
    pub fn has_hit_limit(&self) -> Result<bool> {
        Ok(self.value("memory.events.local", "oom")? > 0)
    }

    pub fn oom_kills(&self) -> Result<u64> {
        self.value("memory.events", "oom_kill")
    }

    pub async fn next_oom_kill(&self, seen: u64) -> Result<u64> {
        self.wait("memory.events", "oom_kill", |n| n > seen).await
    }

    pub fn pids(&self) -> Result<Vec<u32>> {
        let pids = libcgroups::common::get_all_pids(&self.file("")).context("list processes")?;
        Ok(pids.iter().map(|pid| pid.as_raw().unsigned_abs()).collect())
    }

    pub fn is_frozen(&self) -> Result<bool> {
        Ok(self.read("cgroup.freeze")?.trim() == "1")
    }

    pub async fn freeze(&self, frozen: bool) -> Result<()> {
        let value = u64::from(frozen);
        let file = self.file("cgroup.freeze");
        blocking(move || fs::write(file, value.to_string()).context("write cgroup.freeze")).await?;
        let done = self.wait("cgroup.events", "frozen", |now| now == value);
        done.await.map(drop)
    }

    pub fn apply(&self, mut resources: LinuxResources) -> Result<()> {
        fit_to_guest(&mut resources);
        let options = ControllerOpt {
            resources: &resources,
            disable_oom_killer: false,
            oom_score_adj: None,
            freezer_state: None,
        };
        // libcgroups leaks its descriptors of the old and the new device filter. So run it on a
        // thread with a private descriptor table, which is closed when the thread ends.
        let applied = on_a_thread(|| {
            // SAFETY: other threads keep the old table, and this one uses no descriptor from it.
            Errno::result(unsafe {
                libc::close_range(3, u32::MAX, libc::CLOSE_RANGE_UNSHARE.cast_signed())
            })?;
            let manager = Manager::new(ROOT.into(), self.0.clone());
            (manager.and_then(|manager| manager.apply(&options))).map_err(io::Error::other)
        });
        applied.context("apply the resources")
    }

    /// Gives a pod's cgroup the sum of its containers' CPU weights.
    pub fn sum_child_weights(&self) -> Result<()> {
        let doing = "set the pod's CPU weight";
        let children = fs::read_dir(self.file("")).context(doing)?.flatten();
        let weights = children.filter_map(|child| {
            let text = fs::read_to_string(child.path().join("cpu.weight")).ok()?;
            text.trim().parse::<u64>().ok()
        });
        let weight = weights.sum::<u64>().clamp(1, 10_000);
        fs::write(self.file("cpu.weight"), weight.to_string()).context(doing)
    }

    /// Ignores an error if the cgroup was never made, or has been removed meanwhile.
    fn unless_gone<T>(&self, result: Result<T>) -> Result<()> {
        match result {
            Err(_) if !self.file("").exists() => Ok(()),
            result => result.map(drop),
        }
    }

    pub async fn kill(&self) -> Result<()> {
        let file = self.file("cgroup.kill");
        self.unless_gone(blocking(|| fs::write(file, "1").context("write cgroup.kill")).await)
    }

    /// Kills every process in the cgroup, and waits until they are gone.
    pub async fn empty(&self) -> Result<()> {
        self.kill().await?;
        let emptied = self.wait("cgroup.events", "populated", |now| now == 0);
        self.unless_gone(emptied.await)
    }

    /// Removes the cgroup and its descendants. They must have no processes.
    pub fn remove(&self) -> Result<()> {
        tolerate(io::ErrorKind::NotFound, remove_tree(&self.file(""))).context("remove the cgroup")
    }
}

/// Recurses by descriptor, since a container's cgroups can have paths longer than `PATH_MAX`.
fn remove_tree(dir: &Path) -> io::Result<()> {
    let open = File::open(dir)?;
    for entry in fs::read_dir(fd_path(&open))? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path())?;
        }
    }
    fs::remove_dir(dir)
}

/// Parses a cgroup file. A lone value gets the key `name`, and a `key value` line gets `name/key`.
fn parse(name: &str, text: &str) -> HashMap<String, u64> {
    let pairs = text.lines().filter_map(|line| {
        let (key, value) = match line.split_once(' ') {
            Some((key, value)) => (format!("{name}/{key}"), value),
            None => (name.into(), line),
        };
        match value {
            "max" => Some((key, u64::MAX)),
            _ => Some((key, value.parse().ok()?)),
        }
    });
    pairs.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_both_kinds_of_file() {
        assert_eq!(parse("pids.max", "max\n")["pids.max"], u64::MAX);
        assert_eq!(parse("pids.current", "3\n")["pids.current"], 3);
        let stat = parse("cpu.stat", "usage_usec 12\nuser_usec 5\n");
        assert_eq!((stat.len(), stat["cpu.stat/user_usec"]), (2, 5));
    }
}
