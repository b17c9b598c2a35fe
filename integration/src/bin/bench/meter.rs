//! Measuring from the host.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use procfs::{CurrentSI, KernelStats};
use squeezy_integration::{BareVm, Node, Size, Status, TIMEOUT, host};

use crate::report::ms;

/// Lets a guest report the pages that it has freed.
const QUIET: Duration = Duration::from_secs(7);

const BETWEEN_KNOCKS: Duration = Duration::from_millis(5);

/// In milliseconds.
pub fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let start = Instant::now();
    work().map(|_| ms(start.elapsed()))
}

pub fn poll(what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_done()? {
        ensure!(start.elapsed() < TIMEOUT, "waited in vain for {what}");
        // Exact to 1%, without taking the CPU from what is measured.
        std::thread::sleep((start.elapsed() / 100).max(Duration::from_micros(500)));
    }
    Ok(())
}

pub fn wait_for_listener(address: SocketAddr) -> Result<()> {
    let connects = || TcpStream::connect_timeout(&address, Duration::from_millis(50)).is_ok();
    // Each refusal is work for the guest that is starting the server.
    poll("a server", || {
        Ok(connects() || {
            std::thread::sleep(BETWEEN_KNOCKS);
            false
        })
    })
}

/// The files behind guests' memory. Reading them disturbs no guest.
pub struct GuestRam(Vec<PathBuf>);

impl GuestRam {
    pub fn of_node(node: &Node) -> Result<Self> {
        Self::of_vms(node.vms()?)
    }

    pub fn of_vms(vms: impl IntoIterator<Item = Status>) -> Result<Self> {
        let mut files = Vec::new();
        for vm in vms {
            let open = fs::read_dir(format!("/proc/{}/fd", vm.vmm_pid))?.flatten();
            let shared = open.map(|entry| entry.path()).find(|path| {
                fs::read_link(path).is_ok_and(|target| target.ends_with("squeezy-shared"))
            });
            files.extend([shared.context("no shared memory")?, vm.partitions_file]);
        }
        Ok(Self(files))
    }

    pub fn of_bare<'a>(vms: impl IntoIterator<Item = &'a BareVm>) -> Self {
        Self(vms.into_iter().flat_map(BareVm::memory_files).collect())
    }

    pub fn resident(&self) -> Result<Size> {
        self.0.iter().map(|file| host::resident(file)).sum()
    }

    /// The milliseconds from the start of `cause` until the host has 97% of `size` back.
    pub fn time_return(
        &self,
        size: Size,
        cause: impl FnOnce() -> Result<()> + Send,
    ) -> Result<f64> {
        let goal = self.resident()? - Size::new(size.bytes() / 100 * 97);
        std::thread::scope(|scope| {
            let (start, cause) = (Instant::now(), scope.spawn(cause));
            let returned = poll("memory to return", || Ok(self.resident()? <= goal));
            let elapsed = ms(start.elapsed());
            cause.join().ok().context("a thread panicked")??;
            returned.map(|()| elapsed)
        })
    }
}

/// The milliseconds that a process has run for. A VMM's include its guest's.
pub fn cpu_time(pid: u32) -> Result<f64> {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid.try_into()?))?;
    Ok(ms(clock.now()?.into()))
}

/// The ticks of all of the host's CPUs up to some moment.
pub struct HostCpu {
    idle: u64,
    busy: u64,
}

impl HostCpu {
    pub fn now() -> Result<Self> {
        let all = KernelStats::current()?.total;
        let sum = |ticks: &[Option<u64>]| ticks.iter().flatten().sum::<u64>();
        Ok(Self {
            idle: all.idle + sum(&[all.iowait]),
            busy: all.user + all.nice + all.system + sum(&[all.irq, all.softirq, all.steal]),
        })
    }

    pub fn percent_busy_since(&self) -> Result<f64> {
        let now = Self::now()?;
        let (idle, busy) = (now.idle - self.idle, now.busy - self.busy);
        Ok(100.0 * busy as f64 / (idle + busy) as f64)
    }
}

/// What the host spends on a node's containers.
#[derive(Clone, Copy)]
pub struct Spent {
    pub guests: Size,
    /// This and the next are anonymous memory and page tables.
    pub vmms: Size,
    /// Of all other processes but containerd and this one.
    pub others: Size,
}

impl Spent {
    pub fn when_quiet(node: &Node) -> Result<Self> {
        if !node.vms()?.is_empty() {
            std::thread::sleep(QUIET);
        }
        let mut spent = Self {
            guests: GuestRam::of_node(node)?.resident()?,
            vmms: Size::ZERO,
            others: Size::ZERO,
        };
        for (pid, command) in host::processes() {
            if pid.unsigned_abs() == std::process::id() || command.contains("--config") {
                continue;
            }
            let sum = match command.contains("qemu-system") {
                true => &mut spent.vmms,
                false => &mut spent.others,
            };
            for line in fs::read_to_string(format!("/proc/{pid}/status"))?.lines() {
                let words: Vec<_> = line.split_whitespace().collect();
                if let ["RssAnon:" | "VmPTE:", kib, _] = words[..] {
                    *sum = *sum + Size::new(kib.parse::<u64>()? << 10);
                }
            }
        }
        Ok(spent)
    }

    pub fn total(self) -> Size {
        self.guests + self.vmms + self.others
    }

    /// The growth since `before`, for each of `count` instances.
    pub fn each(self, before: Self, count: u64) -> Self {
        let each = |now: Size, then: Size| Size::new((now - then).bytes() / count);
        Self {
            guests: each(self.guests, before.guests),
            vmms: each(self.vmms, before.vmms),
            others: each(self.others, before.others),
        }
    }
}
