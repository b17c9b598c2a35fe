//! `squeezy metrics`. The names and labels are public: add to them, and change nothing.

mod cadvisor;
mod guard;
mod server;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use prometheus::TextEncoder;
use prometheus::proto::{
    self, Bucket, Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType,
};
use squeezy_state::ConfigWatch;
use squeezy_state::counters::{BOUNDS, ColdCause, Counters, Histogram};
use squeezy_util::Size;

pub use self::server::serve;
use crate::report::{Container, Figures, Kinds, Report, Vm};
use crate::saving::Saving;

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(name.into());
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

fn own_family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    family(&format!("squeezy_{name}"), help, kind, metrics)
}

/// A counter or a gauge.
fn metric<'a>(
    kind: MetricType,
    labels: impl IntoIterator<Item = (&'a str, String)>,
    value: f64,
) -> Metric {
    let labels = labels.into_iter().map(|(name, value)| {
        let mut label = LabelPair::default();
        label.set_name(name.into());
        label.set_value(value);
        label
    });
    let mut metric = Metric::from_label(labels.collect());
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}

fn histogram(name: &str, help: &str, counts: &Histogram) -> MetricFamily {
    let buckets = BOUNDS.into_iter().zip(counts.within).map(|(bound, count)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(count);
        bucket
    });
    let (mut metric, mut histogram) = (Metric::default(), proto::Histogram::default());
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(counts.count);
    histogram.set_sample_sum(counts.seconds);
    metric.set_histogram(histogram);
    own_family(name, help, MetricType::HISTOGRAM, vec![metric])
}

/// A gauge with the labels of its VM, and `more`.
fn gauge_of(vm: &Vm, more: &[(&str, &str)], value: u64) -> Metric {
    let own = [("pool", vm.pool.as_str()), ("vm", &vm.name)];
    let labels = (own.iter().chain(more)).map(|&(name, text)| (name, text.into()));
    metric(MetricType::GAUGE, labels, value as f64)
}

/// A family's name after `squeezy_`, its value, and its help.
type Series<Of, Value> = (&'static str, fn(&Of) -> Value, &'static str);

#[rustfmt::skip]
const OF_THE_NODE: [Series<Counters, u64>; 10] = [
    ("returned_bytes_total", |all| all.returned.bytes(), "Memory unplugged from partitions."),
    ("boots_total", |all| all.boots, "Attempts to boot a VM."),
    ("failures_total", |all| all.failures, "VMs that failed, in their boot or later."),
    ("oom_kills_total", |all| all.oom_kills, "Processes of containers killed for lack of memory."),
    ("kernel_warnings_total", |all| all.kernel_warnings, "Lines in which a guest's kernel reported a warning, a bug or an oops."),
    ("config_errors_total", |all| all.config_errors, "New pods that were refused for a mistake in the config."),
    ("sleeps_total", |all| all.sleeps, "Times that a container fell asleep."),
    ("restores_total", |all| all.restores, "Containers that were restored from a snapshot."),
    ("snapshots_total", |all| all.snapshots, "Snapshots that were taken."),
    ("snapshot_failures_total", |all| all.failed_snapshots, "Snapshots that could not be taken."),
];

const COLD_CAUSES: [(ColdCause, &str); 5] = [
    (ColdCause::First, "first"),
    (ColdCause::Pending, "pending"),
    (ColdCause::Unsupported, "unsupported"),
    (ColdCause::Store, "store"),
    (ColdCause::FailedRestore, "failed_restore"),
];

#[rustfmt::skip]
const OF_VMS: [Series<Figures, u64>; 6] = [
    ("host_bytes", |vm| vm.host_bytes.bytes(), "The host's memory that the VM takes."),
    ("plugged_bytes", |vm| vm.plugged_bytes.bytes(), "Memory plugged for pods, cache and the kernel."),
    ("used_bytes", |vm| vm.used_bytes.bytes(), "Memory in use in partitions."),
    ("held_back_bytes", |vm| vm.held_back_bytes.bytes(), "Memory plugged for pages that outlive their owner."),
    ("partitions", |vm| vm.partitions, "Partitions that have a user or memory."),
    ("pods", |vm| vm.pods.len() as u64, "Pods in the VM."),
];

#[rustfmt::skip]
const OF_CONTAINERS: [Series<Container, Option<u64>>; 4] = [
    ("container_charged_bytes", |c| Some(c.charged_bytes.bytes()), "All that counts towards the container's memory limit."),
    ("container_limit_bytes", |c| c.limit_bytes.map(Size::bytes), "The container's memory limit."),
    ("container_asleep", |c| Some(c.asleep.into()), "Whether the container sleeps."),
    ("container_on_disk_bytes", |c| Some(c.on_disk_bytes.bytes()), "The container's memory that sleep has written to the host's disk."),
];

#[rustfmt::skip]
const OF_SAVINGS: [Series<Saving, f64>; 3] = [
    ("held_bytes", |it| it.held_bytes.bytes() as f64, "The memory that containers hold, asleep or shared too."),
    ("spent_bytes", |it| it.spent_bytes.bytes() as f64, "The host's memory that their VMs take."),
    ("saved_bytes", |it| it.saved_bytes as f64, "What is held less what is spent. A cost is negative."),
];

fn gauges(name: &str, help: &str, metrics: impl Iterator<Item = Metric>) -> MetricFamily {
    own_family(name, help, MetricType::GAUGE, metrics.collect())
}

fn of_the_node(all: &Counters) -> Vec<MetricFamily> {
    let counters = OF_THE_NODE.map(|(name, value, help)| {
        let metric = metric(MetricType::COUNTER, [], value(all) as f64);
        own_family(name, help, MetricType::COUNTER, vec![metric])
    });
    #[rustfmt::skip]
    let histograms = [
        histogram("plug_seconds", "How long a new container waited for memory.", &all.plugs),
        histogram("unplug_seconds", "From a partition being empty to the host having it.", &all.unplugs),
        histogram("wake_seconds", "How long a sleeping container took to read its memory back.", &all.wakes),
    ];
    let cold = COLD_CAUSES.map(|(cause, label)| {
        let count = all.cold_starts.get(&cause).copied().unwrap_or(0);
        metric(MetricType::COUNTER, [("cause", label.into())], count as f64)
    });
    let help = "Containers that use snapshots and were not restored.";
    let cold = own_family("cold_starts_total", help, MetricType::COUNTER, cold.into());
    histograms
        .into_iter()
        .chain(counters)
        .chain([cold])
        .collect()
}

fn of_savings(report: &Report) -> impl Iterator<Item = MetricFamily> {
    OF_SAVINGS.into_iter().flat_map(|(name, value, help)| {
        let node = metric(MetricType::GAUGE, [], value(&report.saving));
        let pools = report.pools.iter().map(|it| {
            let labels = [("pool", it.pool.clone())];
            metric(MetricType::GAUGE, labels, value(&it.saving))
        });
        [
            gauges(&format!("node_{name}"), help, [node].into_iter()),
            gauges(&format!("pool_{name}"), help, pools),
        ]
    })
}

fn of_vms(vms: &[Vm]) -> Vec<MetricFamily> {
    let answering = || vms.iter().filter_map(|vm| Some((vm, vm.figures.as_ref()?)));
    let up = (vms.iter()).map(|vm| gauge_of(vm, &[], vm.figures.is_some().into()));
    let kinds = answering().flat_map(|(vm, figures)| {
        let kinds = (Kinds::NAMES.into_iter()).zip(figures.host_bytes_by_kind.sizes());
        kinds.map(|(kind, size)| gauge_of(vm, &[("kind", kind)], size.bytes()))
    });
    let help = "The host's memory that the VM takes, by what it holds.";
    let mut families = vec![gauges("vm_up", "Whether the VM answers.", up)];
    families.extend(OF_VMS.map(|(name, value, help)| {
        let metrics = answering().map(|(vm, f)| gauge_of(vm, &[], value(f)));
        gauges(name, help, metrics)
    }));
    families.push(gauges("host_kind_bytes", help, kinds));
    let most = answering().filter_map(|(vm, f)| Some(gauge_of(vm, &[], f.pluggable?.bytes())));
    families.push(gauges(
        "pluggable_bytes",
        "The most that can be plugged.",
        most,
    ));
    families.extend(OF_CONTAINERS.map(|(name, value, help)| {
        let pods = answering().flat_map(|(vm, f)| f.pods.iter().map(move |pod| (vm, pod)));
        let metrics = pods.flat_map(|(vm, pod)| {
            pod.containers.iter().filter_map(move |c| {
                let labels = [("pod", &*pod.name), ("container", &c.name), ("id", &c.id)];
                Some(gauge_of(vm, &labels, value(c)?))
            })
        });
        gauges(name, help, metrics)
    }));
    families
}

/// The config file that this program judges. Each VM's supervisor judges the one that it follows.
pub struct OwnConfig {
    /// `None` is the default file.
    pub path: Option<PathBuf>,
    pub watch: ConfigWatch,
}

async fn of_the_config(report: &Report, own: Option<Arc<OwnConfig>>) -> Result<MetricFamily> {
    let is_bad = move || own.is_some_and(|own| own.watch.is_bad(own.path.clone()));
    let is_bad = tokio::task::spawn_blocking(is_bad).await?;
    let is_valid = !is_bad && !report.figures().any(|vm| vm.has_bad_config);
    let metric = metric(MetricType::GAUGE, [], u8::from(is_valid).into());
    let help = "Whether the config file is free of mistakes.";
    Ok(gauges("config_valid", help, [metric].into_iter()))
}

pub async fn text(config: Option<Arc<OwnConfig>>) -> Result<String> {
    let (report, of_cgroups) = tokio::try_join!(Report::take(), cadvisor::families())?;
    let mut families = of_the_node(&report.counters);
    families.push(of_the_config(&report, config).await?);
    families.extend(of_savings(&report));
    families.extend(of_vms(&report.vms));
    families.extend(of_cgroups);
    families.retain(|family| !family.get_metric().is_empty());
    Ok(TextEncoder::new().encode_to_string(&families)?)
}
