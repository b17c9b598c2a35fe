//! A pod's start in a warm VM, in turns with runc and the last release.

use std::path::Path;

use anyhow::{Result, ensure};
use squeezy_integration::cri::{Cri, Pod, publish, setup};
use squeezy_integration::{Containerd, Size, host};

use crate::meter::time;
use crate::release;
use crate::report::{Report, Table, Target, paired_ratio};

const TURNS: usize = 21;
/// These pay for the VM, and for an emulator's translation of the code.
const WARM_UP: usize = 2;
const RELEASED: &str = "released";

/// Starts a pod as the kubelet would: one idle container, with a service account's token.
pub fn usual_pod<'a>(cri: &'a Cri, handler: &'static str, number: usize) -> Result<Pod<'a>> {
    let pod = cri.pod(&format!("{handler}{number}")).on(handler).run()?;
    let token = pod.volume("projected", "token")?;
    publish(&token, 1)?;
    let app = pod.container("app", "exec workload pause");
    let app = app.limit(Size::mib(128)).mount_read_only(&token, "/token");
    app.start().map(drop).map(|()| pod)
}

fn with_the_release(dir: &Path) -> Result<String> {
    let (rest, config) = (setup::set_up(dir)?, dir.join("squeezy.toml"));
    Ok(format!(
        "{rest}
         [plugins.'io.containerd.grpc.v1.cri'.containerd.runtimes.{RELEASED}]
         runtime_type = {:?}
         options = {{ ConfigPath = {config:?} }}
        ",
        dir.join(release::SHIM)
    ))
}

pub fn run(report: &mut Report) -> Result<()> {
    let cri = Cri::new(Containerd {
        cri: Some(with_the_release),
        ..Containerd::default()
    })?;
    let mut arms = vec![("runc", Vec::new()), ("squeezy", Vec::new())];
    arms.extend(release::shim(&cri.node)?.map(|_| (RELEASED, Vec::new())));
    for turn in 0..WARM_UP + TURNS {
        for (handler, times) in &mut arms {
            times.push(time(|| usual_pod(&cri, handler, turn))?);
        }
    }
    // Each version has its own VM, so this shows that the release has run.
    ensure!(host::vm_dirs().len() == arms.len() - 1);
    let times = Vec::from_iter(arms.iter().map(|(_, times)| &times[WARM_UP..]));
    let (runc, ours) = (times[0], times[1]);
    let mut table = Table::new("start", "A pod's start in a warm VM", "ms");
    let median = table.add("Squeezy", ours.to_vec())?;
    let usual = table.add("runc", runc.to_vec())?;
    table.add_headline("", median, usual);
    table.judge("Squeezy over runc", paired_ratio(ours, runc), Target::None);
    if let Some(old) = times.get(2) {
        table.add("the last release", old.to_vec())?;
        let added = |times: &[f64]| Vec::from_iter(times.iter().map(|time| time - usual));
        let ratio = paired_ratio(&added(ours), &added(old));
        let label = "added to runc, over the last release's";
        table.judge(label, ratio, Target::AtMost(0.5));
    }
    report.add(table)
}
