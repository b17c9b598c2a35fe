//! A server's first request after it has been idle for longer than the cache lasts, with the default
//! config.

use std::time::Duration;

use anyhow::Result;
use squeezy_integration::Node;

use crate::meter::time;
use crate::report::{Report, Table, Target, paired_ratio, percentile};
use crate::servers::{self, How, NODE, PYTHON};

const IDLE: Duration = Duration::from_secs(100);
const WARM_REQUESTS: usize = 21;
const BETWEEN_REQUESTS: Duration = Duration::from_millis(20);

/// Each turn takes two minutes.
pub fn run(report: &mut Report, turns: usize) -> Result<()> {
    let node = Node::start()?;
    servers::import(&node)?;
    let mut arms = Vec::new();
    for (number, (server, on_runc)) in (0..).zip(
        [PYTHON, NODE]
            .into_iter()
            .flat_map(|one| [(one, false), (one, true)]),
    ) {
        let (network, _) = server.start(&node, number, How::cold(on_runc))?;
        arms.push((server, on_runc, network, Vec::new(), Vec::new()));
    }
    for _ in 0..turns {
        for (.., network, warm, _) in &mut arms {
            let request = |_| {
                std::thread::sleep(BETWEEN_REQUESTS);
                time(|| servers::request(network))
            };
            let times: Result<Vec<_>> = (0..WARM_REQUESTS).map(request).collect();
            warm.push(percentile(&times?, 50));
        }
        std::thread::sleep(IDLE);
        for (.., network, _, first) in &mut arms {
            first.push(time(|| servers::request(network))?);
        }
    }
    let mut table = Table::new("idle", "The first request after 100 s idle", "ms");
    let mut ours = 0.0;
    for (number, (server, on_runc, _, warm, first)) in arms.into_iter().enumerate() {
        let (name, target) = match on_runc {
            true => (format!("{} on runc", server.name), Target::None),
            false => (format!("{} on Squeezy", server.name), Target::AtMost(3.0)),
        };
        let ratio = paired_ratio(&first, &warm);
        match (table.add(&name, first)?, on_runc) {
            (median, false) => ours = median,
            (runc, true) => table.add_headline(server.name, ours, runc),
        }
        table.add(&format!("{name}, warm"), warm)?;
        table.judge(&format!("{name}, over warm"), ratio, target);
        node.remove(&format!("s{number}"))?;
    }
    report.add(table)
}
