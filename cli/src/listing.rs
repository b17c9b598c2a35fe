//! A [`Report`] as tables.

use squeezy_protocol::Size;

use crate::output::{plain, table};
use crate::report::{Pod, Report, Vm};

const NAME_CHARS: usize = 44;
const CAUSE_CHARS: usize = 70;

type Row = [String; 6];

fn cut(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

fn row(name: String, state: &str, sizes: [Option<Size>; 4]) -> Row {
    let cell = |size: Option<Size>| size.map_or("-".into(), |size| size.to_string());
    let [limit, used, plugged, host] = sizes.map(cell);
    [
        cut(&name, NAME_CHARS),
        state.into(),
        limit,
        used,
        plugged,
        host,
    ]
}

fn pod_rows(pod: &Pod) -> impl Iterator<Item = Row> {
    let sizes = [None, Some(pod.used_bytes), Some(pod.plugged_bytes), None];
    let containers = pod.containers.iter().map(|c| {
        let sizes = [
            c.limit_bytes,
            Some(c.used_bytes),
            Some(c.plugged_bytes),
            None,
        ];
        row(format!("    {}", c.name), c.state, sizes)
    });
    [row(format!("  {}", pod.name), "-", sizes)]
        .into_iter()
        .chain(containers)
}

fn vm_rows(vm: &Vm) -> impl Iterator<Item = Row> {
    let sizes = vm.figures.as_ref().map_or([None; 4], |vm| {
        [
            vm.limit_bytes,
            vm.used_bytes,
            vm.plugged_bytes,
            vm.host_bytes,
        ]
        .map(Some)
    });
    let pods = vm.figures.iter().flat_map(|figures| &figures.pods);
    let own = row(format!("{} ({})", vm.name, vm.pool), vm.state, sizes);
    [own].into_iter().chain(pods.flat_map(pod_rows))
}

fn age(report: &Report, unix_seconds: f64) -> String {
    match (report.unix_seconds - unix_seconds).max(0.0) {
        seconds @ ..100.0 => format!("{seconds:.0} s ago"),
        seconds @ ..6000.0 => format!("{:.0} min ago", seconds / 60.0),
        seconds => format!("{:.0} h ago", seconds / 3600.0),
    }
}

pub fn render(report: &Report) -> String {
    let heading = [
        "VM / POD / CONTAINER",
        "STATE",
        "LIMIT",
        "USED",
        "PLUGGED",
        "HOST",
    ];
    let rows = report.vms.iter().flat_map(vm_rows);
    let mut text = table([heading.map(String::from)].into_iter().chain(rows));
    for vm in &report.vms {
        text.extend((vm.error.iter()).map(|error| format!("\n{}: {}\n", vm.name, plain(error))));
    }
    if !report.failed_vms.is_empty() {
        let heading = ["FAILED VM", "WHEN", "CAUSE"].map(String::from);
        let rows = report.failed_vms.iter().map(|vm| {
            let name = cut(&format!("{} ({})", vm.name, vm.pool), NAME_CHARS);
            [
                name,
                age(report, vm.unix_seconds),
                cut(&vm.cause, CAUSE_CHARS),
            ]
        });
        text += &format!("\n{}", table([heading].into_iter().chain(rows)));
    }
    text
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
