//! A [`Report`] as tables.

use squeezy_util::Size;

use crate::output::{plain, table};
use crate::report::{Kinds, Pod, Report, Vm};

const NAME_CHARS: usize = 44;
const CAUSE_CHARS: usize = 70;

type Row = [String; 7];

fn cut(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// One row of the main table. `own` holds the charged, used and plugged sizes.
fn row(
    name: String,
    state: &str,
    limit: Option<Size>,
    own: Option<[Size; 3]>,
    host: Option<Size>,
) -> Row {
    let cell = |size: Option<Size>| size.map_or("-".into(), |size| size.to_string());
    let [charged, used, plugged] = [0, 1, 2].map(|column| cell(own.map(|own| own[column])));
    let (name, state) = (cut(&name, NAME_CHARS), state.into());
    [name, state, cell(limit), charged, used, plugged, cell(host)]
}

fn pod_rows(pod: &Pod) -> impl Iterator<Item = Row> {
    let containers = pod.containers.iter().map(|c| {
        let own = Some([c.charged_bytes, c.used_bytes, c.plugged_bytes]);
        let state = if c.asleep { "asleep" } else { c.state };
        row(format!("    {}", c.name), state, c.limit_bytes, own, None)
    });
    let own = Some([pod.charged_bytes, pod.used_bytes, pod.plugged_bytes]);
    std::iter::once(row(format!("  {}", pod.name), "-", None, own, None)).chain(containers)
}

fn vm_rows(vm: &Vm) -> impl Iterator<Item = Row> {
    let (name, figures) = (format!("{} ({})", vm.name, vm.pool), vm.figures.as_ref());
    let own = figures.map(|vm| [vm.charged_bytes, vm.used_bytes, vm.plugged_bytes]);
    let (limit, host) = figures.map(|vm| (vm.limit_bytes, vm.host_bytes)).unzip();
    let pods = figures.into_iter().flat_map(|figures| &figures.pods);
    std::iter::once(row(name, vm.state, limit, own, host)).chain(pods.flat_map(pod_rows))
}

/// The table of each VM's host memory by kind. It is empty if no VM answers.
fn kinds(report: &Report) -> String {
    let line = |first: &str, [a, b, c, d, e]: [String; 5]| [first.into(), a, b, c, d, e];
    let rows = report.vms.iter().filter_map(|vm| {
        let kinds = &vm.figures.as_ref()?.host_bytes_by_kind;
        Some(line(&vm.name, kinds.sizes().map(|size| size.to_string())))
    });
    let heading = line("HOST MEMORY OF", Kinds::NAMES.map(str::to_uppercase));
    further_table(heading, rows)
}

/// The table of what each pool and the node save. It is empty if no VM answers.
pub fn savings(report: &Report) -> String {
    let is_whole = report.vms.iter().all(|vm| vm.figures.is_some());
    let node = if is_whole {
        "(node)"
    } else {
        "(VMs that answer)"
    };
    let pools = report.pools.iter().map(|it| (it.pool.as_str(), it.saving));
    let node = (!report.pools.is_empty()).then_some((node, report.saving));
    let rows = node.into_iter().chain(pools).map(|(name, it)| {
        let [held, spent] = [it.held_bytes, it.spent_bytes].map(|size| size.to_string());
        [cut(name, NAME_CHARS), held, spent, it.saved()]
    });
    further_table(
        ["SAVING OF", "HELD", "SPENT", "SAVED"].map(String::from),
        rows,
    )
}

/// The table of containers that have slept, with their size on disk. It is empty if none has.
fn sleepers(report: &Report) -> String {
    let pods = report.figures().flat_map(|vm| &vm.pods);
    let containers = pods.flat_map(|pod| pod.containers.iter().map(move |c| (pod, c)));
    let slept = containers.filter(|(_, c)| c.asleep || c.last_wake_seconds.is_some());
    let rows = slept.map(|(pod, c)| {
        let woke = c.last_wake_seconds.map(|s| format!("{:.0} ms", s * 1e3));
        let name = match pod.name == c.name {
            true => c.name.clone(),
            false => format!("{}/{}", pod.name, c.name),
        };
        let saved = c.on_disk_bytes.to_string();
        [cut(&name, NAME_CHARS), saved, woke.unwrap_or("-".into())]
    });
    further_table(["SLEEP OF", "ON DISK", "LAST WAKE"].map(String::from), rows)
}

/// A table to follow another. It is empty if it has no rows.
fn further_table<const N: usize>(
    heading: [String; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        return String::new();
    }
    format!("\n{}", table([heading].into_iter().chain(rows)))
}

fn age(report: &Report, unix_seconds: f64) -> String {
    match (report.unix_seconds - unix_seconds).max(0.0) {
        seconds @ ..100.0 => format!("{seconds:.0} s ago"),
        seconds @ ..6000.0 => format!("{:.0} min ago", seconds / 60.0),
        seconds => format!("{:.0} h ago", seconds / 3600.0),
    }
}

pub fn render(report: &Report) -> String {
    vms(report) + &savings(report)
}

pub fn vms(report: &Report) -> String {
    let heading = [
        "VM / POD / CONTAINER",
        "STATE",
        "LIMIT",
        "CHARGED",
        "USED",
        "PLUGGED",
        "HOST",
    ];
    let rows = report.vms.iter().flat_map(vm_rows);
    let mut text = table([heading.map(String::from)].into_iter().chain(rows));
    text += &kinds(report);
    text += &sleepers(report);
    for vm in &report.vms {
        text.extend((vm.error.iter()).map(|error| format!("\n{}: {}\n", vm.name, plain(error))));
    }
    let failed = report.failed_vms.iter().map(|vm| {
        let name = cut(&format!("{} ({})", vm.name, vm.pool), NAME_CHARS);
        let when = age(report, vm.unix_seconds);
        [name, when, cut(&vm.cause, CAUSE_CHARS)]
    });
    text + &further_table(["FAILED VM", "WHEN", "CAUSE"].map(String::from), failed)
}

pub fn unplugs(report: &Report, most: usize) -> String {
    let heading = ["LATEST UNPLUGS", "WHEN", "RETURNED", "TOOK"].map(String::from);
    let rows = report.latest_unplugs.iter().take(most).map(|unplug| {
        [
            cut(&unplug.container, NAME_CHARS),
            age(report, unplug.unix_seconds),
            unplug.returned_bytes.to_string(),
            format!("{:.1} ms", unplug.seconds * 1e3),
        ]
    });
    table([heading].into_iter().chain(rows))
}
