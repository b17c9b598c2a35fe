//! The container and pod metrics that the kubelet's cAdvisor cannot see, under cAdvisor's names.

use std::path::Path;

use prometheus::proto::{MetricFamily, MetricType};
use squeezy_api::client::operator;
use squeezy_api::wire::Counted;

use super::{family, metric};
use crate::report::TIMEOUT;
use crate::vms;

use MetricType::{COUNTER, GAUGE};

/// How a series follows from the guest's counters.
enum Value {
    Of(&'static str),
    /// A counter's value, or 0 for no limit.
    Limit(&'static str),
    /// A counter's value, converted from microseconds.
    Seconds(&'static str),
    /// The first counter minus the second.
    Less(&'static str, &'static str),
    Shares,
}

use Value::{Less, Limit, Of, Seconds, Shares};

/// A family's name after `container_`, its type, its value and its help.
type Series = (&'static str, MetricType, Value, &'static str);

/// The series for both containers and pods. The kubelet already reports a pod's memory and network.
#[rustfmt::skip]
const OF_BOTH: [Series; 5] = [
    ("cpu_usage_seconds_total", COUNTER, Seconds("cpu.stat/usage_usec"), "CPU time used."),
    ("cpu_user_seconds_total", COUNTER, Seconds("cpu.stat/user_usec"), "CPU time used by programs."),
    ("cpu_system_seconds_total", COUNTER, Seconds("cpu.stat/system_usec"), "CPU time used by the kernel."),
    ("processes", GAUGE, Of("cgroup.procs"), "Processes."),
    ("threads", GAUGE, Of("pids.current"), "Threads."),
];

#[rustfmt::skip]
const OF_CONTAINERS: [Series; 17] = [
    ("cpu_cfs_periods_total", COUNTER, Of("cpu.stat/nr_periods"), "Periods of the CPU limit."),
    ("cpu_cfs_throttled_periods_total", COUNTER, Of("cpu.stat/nr_throttled"), "Those in which it was throttled."),
    ("cpu_cfs_throttled_seconds_total", COUNTER, Seconds("cpu.stat/throttled_usec"), "Time spent throttled."),
    ("memory_usage_bytes", GAUGE, Of("memory.current"), "All memory that is charged."),
    ("memory_working_set_bytes", GAUGE, Less("memory.current", "memory.stat/inactive_file"), "The same without idle cache."),
    ("memory_max_usage_bytes", GAUGE, Of("memory.peak"), "The most that has been charged."),
    ("memory_rss", GAUGE, Of("memory.stat/anon"), "Anonymous memory."),
    ("memory_cache", GAUGE, Of("memory.stat/file"), "File cache, with tmpfs."),
    ("memory_mapped_file", GAUGE, Of("memory.stat/file_mapped"), "File cache that is mapped."),
    ("memory_kernel_usage", GAUGE, Of("memory.stat/kernel"), "Kernel memory."),
    ("memory_failcnt", COUNTER, Of("memory.events/max"), "Times that memory was at its limit."),
    ("oom_events_total", COUNTER, Of("memory.events/oom_kill"), "Processes killed for lack of memory."),
    ("threads_max", GAUGE, Limit("pids.max"), "The limit on threads, or 0."),
    ("spec_memory_limit_bytes", GAUGE, Limit("memory.max"), "The memory limit, or 0."),
    ("spec_cpu_quota", GAUGE, Of("cpu.max/quota"), "The CPU limit, in microseconds for each period."),
    ("spec_cpu_period", GAUGE, Of("cpu.max/period"), "The period of the CPU limit, in microseconds."),
    ("spec_cpu_shares", GAUGE, Shares, "The CPU weight, with 1024 for one CPU."),
];

fn keys() -> Vec<&'static str> {
    let keys = OF_BOTH.iter().chain(&OF_CONTAINERS);
    let keys = keys.flat_map(|(_, _, value, _)| match *value {
        Of(key) | Limit(key) | Seconds(key) => vec![key],
        Less(one, other) => vec![one, other],
        Shares => Vec::new(),
    });
    keys.collect()
}

impl Value {
    fn of(&self, counted: &Counted, keys: &[&str]) -> Option<f64> {
        let get = |key| {
            let index = keys.iter().position(|known| *known == key)?;
            counted.values.get(&u32::try_from(index).ok()?).copied()
        };
        Some(match *self {
            Of(key) => get(key)? as f64,
            Limit(key) => get(key).map(|most| if most == u64::MAX { 0 } else { most })? as f64,
            Seconds(key) => get(key)? as f64 / 1e6,
            Less(one, other) => get(one)?.saturating_sub(get(other)?) as f64,
            Shares => counted.cpu_shares as f64,
        })
    }
}

fn labels(counted: &Counted) -> [(&str, String); 6] {
    let names = &counted.names;
    let cgroup = Path::new("/").join(&names.cgroup);
    let own = |text: &String| if counted.is_pod { "" } else { text }.to_owned();
    let pods_cgroup = cgroup.parent().filter(|_| counted.is_pod);
    let cgroup = pods_cgroup.unwrap_or(&cgroup);
    // Outside Kubernetes, cAdvisor gives the container's name in place of its id.
    let is_named = names.pod.is_empty() && !names.container.is_empty();
    let name = match is_named {
        true => &names.container,
        false => &counted.id,
    };
    [
        ("container", own(&names.container)),
        ("id", cgroup.display().to_string()),
        ("image", own(&names.image)),
        ("name", own(name)),
        ("namespace", counted.namespace.clone()),
        ("pod", names.pod.clone()),
    ]
}

/// Collects the series from every VM. A VM that does not answer adds nothing.
pub async fn families() -> anyhow::Result<Vec<MetricFamily>> {
    let (keys, vms) = (keys(), vms::live()?);
    let asked = (vms.iter()).map(|vm| vms::ask(TIMEOUT, operator::counters(&vm.dir, &keys)));
    let answers = futures::future::join_all(asked).await;
    let all = Vec::from_iter(answers.into_iter().flatten().flatten());
    let one = |(name, kind, value, help): &Series, with_pods: bool| {
        let all = all.iter().filter(|counted| with_pods || !counted.is_pod);
        let metrics = all.filter_map(|c| Some(metric(*kind, labels(c), value.of(c, &keys)?)));
        family(&format!("container_{name}"), help, *kind, metrics.collect())
    };
    let both = OF_BOTH.iter().map(|series| one(series, true));
    let containers = OF_CONTAINERS.iter().map(|series| one(series, false));
    Ok(both.chain(containers).collect())
}
