//! Servers with a heap of 200 MiB that are only probed: what each costs asleep, beside runc, and how
//! long its first request then takes, beside a cold start.

use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Node, Size, TIMEOUT, http, within};

use crate::meter::{Spent, time};
use crate::report::{Report, Table, Target, mib, paired_ratio};
use crate::servers::{self, How, JVM, NODE, PYTHON, Server, request};

/// The image's cache stays, so that it is the same before and after instances are added.
const CONFIG: &str = "vm.cache_seconds = 0";
const SLEEP_AFTER: u32 = 16;
const PROBE_PERIOD: Duration = Duration::from_secs(10);
/// The first instance pays for what they share, and these are measured.
const ADDED: u8 = 3;
/// Together they take about a minute.
const SAMPLES: u64 = 9;

/// The instances of one server, on one runtime.
struct Instances<'a> {
    node: &'a Node,
    server: Server,
    on_runc: bool,
    networks: Mutex<Vec<PodNetwork>>,
}

/// What an added instance takes, and in milliseconds each one's cold start and first later request.
struct Measured {
    each: Size,
    starts: Vec<f64>,
    requests: Vec<f64>,
}

impl Instances<'_> {
    fn start(&self, number: u8) -> Result<f64> {
        let (network, took) = self
            .server
            .start(self.node, number, How::cold(self.on_runc))?;
        self.networks.lock().push(network);
        Ok(took)
    }

    fn probe(&self) -> Result<String> {
        let addresses = Vec::from_iter(self.networks.lock().iter().map(|one| one.address(80)));
        for address in addresses {
            http::get(address, "/ready")?;
        }
        std::thread::sleep(PROBE_PERIOD);
        Ok(String::new())
    }

    fn wait_until_asleep(&self, number: u8) -> Result<()> {
        within(TIMEOUT, || {
            std::thread::sleep(Duration::from_secs(1));
            let container = self.node.container(&format!("s{number}"))?;
            ensure!(container.is_asleep, "{container:?}");
            Ok(())
        })
    }

    /// The mean of what the host spends, from when the instances up to `last` have each fallen asleep.
    /// One may wake by itself meanwhile, and that counts.
    fn at_rest(&self, last: u8) -> Result<Size> {
        if !self.on_runc {
            (0..=last).try_for_each(|number| self.wait_until_asleep(number))?;
        }
        let samples = (0..SAMPLES).map(|_| Spent::when_quiet(self.node).map(Spent::total));
        Ok(Size::new(samples.sum::<Result<Size>>()?.bytes() / SAMPLES))
    }

    fn first_request(&self, number: u8) -> Result<f64> {
        if !self.on_runc {
            self.wait_until_asleep(number)?;
        }
        let networks = self.networks.lock();
        time(|| request(&networks[usize::from(number)]))
    }

    fn measure(&self) -> Result<Measured> {
        let (mut each, mut starts, mut requests) = Default::default();
        http::under_load(
            |_| self.probe(),
            || {
                self.start(0)?;
                let before = self.at_rest(0)?;
                starts = (1..=ADDED).map(|n| self.start(n)).collect::<Result<_>>()?;
                each = Size::new((self.at_rest(ADDED)? - before).bytes() / u64::from(ADDED));
                requests = ((1..=ADDED).map(|n| self.first_request(n))).collect::<Result<_>>()?;
                Ok(())
            },
        )?;
        (0..=ADDED).try_for_each(|number| self.node.remove(&format!("s{number}")))?;
        Ok(Measured {
            each,
            starts,
            requests,
        })
    }
}

fn measure(server: Server) -> Result<[Measured; 2]> {
    let node = Node::with_sleep(SLEEP_AFTER, CONFIG)?;
    servers::import(&node)?;
    let on = |on_runc| Instances {
        node: &node,
        server,
        on_runc,
        networks: Mutex::default(),
    };
    let runc = on(true).measure()?;
    Ok([runc, on(false).measure()?])
}

pub fn run(report: &mut Report) -> Result<()> {
    let mut memory = Table::new("sleep-memory", "Host memory for each idle server", "MiB");
    let mut wake = Table::new("sleep-wake", "The first request after sleep", "ms");
    for server in [PYTHON, NODE, JVM] {
        let name = server.name;
        println!("  {name}");
        let [runc, ours] = measure(server)?;
        let theirs = memory.add(&format!("{name} on runc"), [mib(runc.each)])?;
        let asleep = memory.add(&format!("{name} asleep"), [mib(ours.each)])?;
        let label = format!("{name}, asleep over runc");
        memory.judge(&label, asleep / theirs, Target::AtMost(0.1));

        let ratio = paired_ratio(&ours.starts, &ours.requests);
        wake.add(&format!("{name}, after sleep"), ours.requests)?;
        wake.add(&format!("{name}, with a cold start"), ours.starts)?;
        wake.judge(
            &format!("{name}, cold over that"),
            ratio,
            Target::AtLeast(5.0),
        );
    }
    report.add(memory)?;
    report.add(wake)
}
