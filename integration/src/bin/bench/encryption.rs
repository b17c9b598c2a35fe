//! What sleep's encryption adds to a wake: the same server in a VM that encrypts and in one that does
//! not, in turns.

use anyhow::Result;
use squeezy_integration::{Node, built, on_host, vmm};
use squeezy_protocol::guest::CLEAR_SLEEP_VARIABLE;

use crate::meter::time;
use crate::report::{Report, Table, Target, paired_ratio};
use crate::servers::{self, How, PYTHON, request};

const TURNS: usize = 9;
const CASES: [&str; 2] = ["the first request", "all the memory"];

pub fn run(report: &mut Report) -> Result<()> {
    let (node, squeezy) = (Node::start()?, built("dist/bin/squeezy")?);
    servers::import(&node)?;
    let config = node.sleep_config(3600)? + "vm.cache_seconds = 0\n";
    let clear = vmm::adding_kernel_arguments(&format!("{CLEAR_SLEEP_VARIABLE}=true"));
    let mut networks = Vec::new();
    // Another VMM's program makes another VM.
    for (number, more) in (0..).zip([String::new(), vmm::wrapped(&clear)?]) {
        node.set_config(&format!("{config}{more}"))?;
        networks.push(PYTHON.start(&node, number, How::cold(false))?.0);
    }
    let mut samples: [[Vec<f64>; 2]; 2] = Default::default();
    for _ in 0..TURNS {
        for (number, network) in networks.iter().enumerate() {
            let order = |verb| time(|| on_host(&format!("{squeezy:?} {verb} s{number}")));
            order("sleep")?;
            samples[0][number].push(time(|| request(network))?);
            order("sleep")?;
            samples[1][number].push(order("wake")?);
        }
    }
    let mut table = Table::new("encryption", "A wake, encrypted and in the clear", "ms");
    for (case, [encrypted, clear]) in CASES.into_iter().zip(samples) {
        let ratio = paired_ratio(&encrypted, &clear);
        table.add(&format!("{case}, encrypted"), encrypted)?;
        table.add(&format!("{case}, in the clear"), clear)?;
        table.judge(
            &format!("{case}, encrypted over clear"),
            ratio,
            Target::None,
        );
    }
    report.add(table)
}
