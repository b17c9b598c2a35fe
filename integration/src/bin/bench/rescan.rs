//! Whether a large mapped file is as quick to scan again as a small one.

use std::fs::File;

use anyhow::Result;
use squeezy_integration::{Node, Size};

use crate::report::{Report, Table, Target, paired_ratio};

const FILES: [(&str, u64); 2] = [("small", 64), ("large", 1536)];
const ROUNDS: usize = 7;

pub fn run(report: &mut Report) -> Result<()> {
    let node = Node::start()?;
    let run = node.run("scanner").limit(Size::mib(3072));
    let mut scanner = run.flags(&node.volume("data", "ro")?).workload()?;
    let mut scan = |(name, mib): (&str, u64)| {
        let nanos: f64 = scanner.ask(&format!("scan /data/{name}"))?.parse()?;
        anyhow::Ok(nanos / 1e6 * 1024.0 / mib as f64)
    };
    let mut first = 0.0;
    for file in FILES {
        File::create(node.path("data").join(file.0))?.set_len(Size::mib(file.1).bytes())?;
        first = scan(file)?;
    }
    let (mut small, mut large) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        small.push(scan(FILES[0])?);
        large.push(scan(FILES[1])?);
    }

    let mut table = Table::new("rescan", "Scanning a mapped file", "ms for each GiB");
    let ratio = paired_ratio(&large, &small);
    table.add("1.5 GiB, the first time", [first])?;
    table.add("1.5 GiB again", large)?;
    table.add("64 MiB again", small)?;
    table.judge("large over small", ratio, Target::AtMost(2.0));
    report.add(table)
}
