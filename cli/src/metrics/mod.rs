//! `squeezy metrics`. The names and labels are public: add to them, and change nothing.

mod cadvisor;
mod guard;
mod server;

use anyhow::Result;
use prometheus::TextEncoder;
use prometheus::proto::{
    self, Bucket, Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType,
};
use squeezy_host::state::tally::{BOUNDS, Histogram};
use squeezy_protocol::Size;

pub use self::server::serve;
use crate::report::{Container, Figures, Kinds, Report, Vm};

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

fn counter(name: &str, help: &str, value: u64) -> MetricFamily {
    let metric = metric(MetricType::COUNTER, [], value as f64);
    own_family(name, help, MetricType::COUNTER, vec![metric])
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
    let labels = own
        .iter()
        .chain(more)
        .map(|&(name, text)| (name, text.into()));
    metric(MetricType::GAUGE, labels, value as f64)
}

/// A family with a gauge for each VM that has a value.
fn gauges(vms: &[Vm], name: &str, help: &str, value: impl Fn(&Vm) -> Option<u64>) -> MetricFamily {
    let metrics = vms
        .iter()
        .filter_map(|vm| Some(gauge_of(vm, &[], value(vm)?)));
    own_family(name, help, MetricType::GAUGE, metrics.collect())
}

fn kinds(vms: &[Vm]) -> MetricFamily {
    let metrics = vms.iter().filter_map(|vm| {
        let sizes = vm.figures.as_ref()?.host_bytes_by_kind.as_ref()?.sizes();
        let kinds = Kinds::NAMES.into_iter().zip(sizes);
        Some(kinds.map(|(kind, size)| gauge_of(vm, &[("kind", kind)], size.bytes())))
    });
    let help = "The host's memory that the VM takes, by what it holds.";
    own_family(
        "host_kind_bytes",
        help,
        MetricType::GAUGE,
        metrics.flatten().collect(),
    )
}

/// A family with a gauge for each container that has a value.
fn containers(
    vms: &[Vm],
    name: &str,
    help: &str,
    value: fn(&Container) -> Option<u64>,
) -> MetricFamily {
    let mut metrics = Vec::new();
    for vm in vms {
        for pod in vm.figures.iter().flat_map(|figures| &figures.pods) {
            metrics.extend(pod.containers.iter().filter_map(|c| {
                let labels = [("pod", &*pod.name), ("container", &c.name), ("id", &c.id)];
                Some(gauge_of(vm, &labels, value(c)?))
            }));
        }
    }
    own_family(name, help, MetricType::GAUGE, metrics)
}

pub async fn text() -> Result<String> {
    let (Report { vms, tally, .. }, of_containers) =
        tokio::try_join!(Report::take(), cadvisor::families())?;
    let gauge = |name, help, value: fn(&Figures) -> u64| {
        gauges(&vms, name, help, |vm| vm.figures.as_ref().map(value))
    };
    let mut families = vec![
        histogram(
            "plug_seconds",
            "How long a new container waited for memory.",
            &tally.plugs,
        ),
        histogram(
            "unplug_seconds",
            "From a partition being empty to the host having it.",
            &tally.unplugs,
        ),
        counter(
            "returned_bytes_total",
            "Memory unplugged from partitions.",
            tally.returned.bytes(),
        ),
        counter("boots_total", "Attempts to boot a VM.", tally.boots),
        counter(
            "failures_total",
            "VMs that failed, in their boot or later.",
            tally.failures,
        ),
        counter(
            "oom_kills_total",
            "Processes of containers killed for lack of memory.",
            tally.oom_kills,
        ),
        counter(
            "kernel_warnings_total",
            "Lines in which a guest's kernel reported a warning, a bug or an oops.",
            tally.kernel_warnings,
        ),
        gauges(&vms, "vm_up", "Whether the VM answers.", |vm| {
            Some(vm.figures.is_some().into())
        }),
        gauge("host_bytes", "The host's memory that the VM takes.", |vm| {
            vm.host_bytes.bytes()
        }),
        gauge(
            "plugged_bytes",
            "Memory plugged for pods, cache and the kernel.",
            |vm| vm.plugged_bytes.bytes(),
        ),
        gauge("used_bytes", "Memory in use in partitions.", |vm| {
            vm.used_bytes.bytes()
        }),
        gauge(
            "held_back_bytes",
            "Memory plugged for pages that outlive their owner.",
            |vm| vm.held_back_bytes.bytes(),
        ),
        gauge(
            "partitions",
            "Partitions that have a user or memory.",
            |vm| vm.partitions as u64,
        ),
        gauge("pods", "Pods in the VM.", |vm| vm.pods.len() as u64),
        kinds(&vms),
        containers(
            &vms,
            "container_charged_bytes",
            "All that counts towards the container's memory limit.",
            |container| container.charged_bytes.map(Size::bytes),
        ),
        containers(
            &vms,
            "container_limit_bytes",
            "The container's memory limit.",
            |container| container.limit_bytes.map(Size::bytes),
        ),
        containers(
            &vms,
            "container_asleep",
            "Whether the container sleeps.",
            |container| Some(container.asleep.into()),
        ),
        containers(
            &vms,
            "container_on_disk_bytes",
            "The container's memory that sleep has written to the host's disk.",
            |container| Some(container.on_disk_bytes.bytes()),
        ),
        counter(
            "sleeps_total",
            "Times that a container fell asleep.",
            tally.sleeps,
        ),
        histogram(
            "wake_seconds",
            "How long a sleeping container took to read its memory back.",
            &tally.wakes,
        ),
    ];
    families.extend(of_containers);
    families.retain(|family| !family.get_metric().is_empty());
    Ok(TextEncoder::new().encode_to_string(&families)?)
}
