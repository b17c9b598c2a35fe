//! How long a ConfigMap's update takes to reach a container that watches it with inotify.

use std::time::Duration;

use anyhow::Result;
use squeezy_integration::cri::{Cri, publish};

use crate::meter::time;
use crate::report::{Report, Table, Target, paired_ratio, percentile};

const UPDATES: u32 = 15;
/// Lets the work of the last update end.
const PAUSE: Duration = Duration::from_millis(100);

/// The milliseconds from each update to its last inotify event.
fn delays(cri: &Cri, handler: &'static str) -> Result<Vec<f64>> {
    let pod = cri.pod(handler).on(handler).run()?;
    let dir = pod.volume("configmap", "config")?;
    publish(&dir, 1)?;
    let app = pod.container("app", "exec workload pause");
    let app = app.mount_read_only(&dir, "/config").start()?;
    let mut watcher = app.exec("exec workload", false)?;
    let update = |number: u32| {
        watcher.send(0, b"watch /config\n")?;
        watcher.expect(1, "ok watching\n")?;
        std::thread::sleep(PAUSE);
        time(|| {
            publish(&dir, number + 1)?;
            watcher.expect(1, &format!("delete:..v{number}\n"))
        })
    };
    (1..=UPDATES).map(update).collect()
}

pub fn run(report: &mut Report) -> Result<()> {
    let cri = Cri::start()?;
    let (ours, runc) = (delays(&cri, "squeezy")?, delays(&cri, "runc")?);
    let (ratio, slowest) = (paired_ratio(&ours, &runc), percentile(&ours, 100));
    let mut table = Table::new("config-map", "A ConfigMap's update to its watcher", "ms");
    table.add("Squeezy", ours)?;
    table.add("runc", runc)?;
    table.judge("Squeezy over runc", ratio, Target::None);
    table.judge("Squeezy's slowest, in ms", slowest, Target::AtMost(2000.0));
    report.add(table)
}
