//! Servers with a heap of 200 MiB that are only probed: what each costs asleep, beside runc, and how
//! long its first request then takes, beside a cold start.

use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use squeezy_integration::host::PodNetwork;
use squeezy_integration::image::{DEBIAN, Image};
use squeezy_integration::{Node, Size, TIMEOUT, http, within};

use crate::meter::{Spent, time, wait_for_listener};
use crate::report::{Report, Table, Target, mib, paired_ratio};

/// The image's cache stays, so that it is the same before and after instances are added.
const CONFIG: &str = "[vm]\nsleep_after_seconds = 16\ncache_seconds = 0";
const PROBE_PERIOD: Duration = Duration::from_secs(10);
/// The first instance pays for what they share, and these are measured.
const ADDED: u8 = 3;
/// Together they take about a minute.
const SAMPLES: u64 = 9;

/// These two do what `sleep.py` does.
const NODE: &str = "const records = Array.from({length: 200000}, (_, n) => Array(125).fill(n));
    const row = () => `<li>${records[Math.floor(Math.random() * records.length)][60]}</li>`;
    require('http').createServer((request, response) =>
        response.end(Array.from({length: request.url == '/' ? 100 : 0}, row).join(''))).listen(80);";
const JAVA: &str = r#"class Server { public static void main(String[] arguments) throws Exception {
    var records = new byte[200000][1000];
    for (var record : records) record[500] = 1;
    var server = com.sun.net.httpserver.HttpServer.create(new java.net.InetSocketAddress(80), 0);
    server.createContext("/", call -> {
        var body = new StringBuilder();
        for (int n = call.getRequestURI().getPath().equals("/") ? 100 : 0; n > 0; n--)
            body.append("<li>").append(records[(int) (Math.random() * records.length)][500]).append("</li>");
        call.sendResponseHeaders(200, 0);
        try (var out = call.getResponseBody()) { out.write(body.toString().getBytes()); }
    });
    server.start();
}}"#;

const SERVERS: [(&str, &[&str]); 3] = [
    ("Python", &["python3", "-S", "/sleep.py"]),
    ("Node", &["node", "-e", NODE]),
    ("JVM", &["java", "-Xmx384m", "-cp", "/classes", "Server"]),
];

/// The instances of one server, on one runtime.
struct Instances<'a> {
    node: &'a Node,
    command: &'a [&'a str],
    on_runc: bool,
    networks: Mutex<Vec<PodNetwork>>,
}

/// What an added instance takes, and in milliseconds each one's cold start and first later request.
struct Measured {
    each: Size,
    starts: Vec<f64>,
    requests: Vec<f64>,
}

fn request(network: &PodNetwork) -> Result<()> {
    ensure!(http::get(network.address(80), "/")?.starts_with("<li>"));
    Ok(())
}

impl Instances<'_> {
    fn start(&self, number: u8) -> Result<f64> {
        let network = PodNetwork::new(number)?;
        let run = self.node.run(&format!("s{number}")).image(DEBIAN);
        let run = run.on_runc(self.on_runc).limit(Size::mib(512));
        let run = (run.flags(&network.flags())).flags(&self.node.volume("classes", "ro")?);
        let took = time(|| {
            run.detach(self.command)?;
            wait_for_listener(network.address(80))?;
            request(&network)
        });
        self.networks.lock().push(network);
        took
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

fn measure(command: &[&str]) -> Result<[Measured; 2]> {
    let node = Node::with_config(CONFIG)?;
    let image = Image::debian()?.file("sleep.py", 0o644, include_str!("sleep.py"));
    node.import(&image.file("Server.java", 0o644, JAVA), "default")?;
    let compiler = node.run("javac").image(DEBIAN).on_runc(true);
    let compiler = compiler.flags(&node.volume("classes", "rw")?);
    compiler.sh("javac -d /classes /Server.java")?.success()?;
    let on = |on_runc| Instances {
        node: &node,
        command,
        on_runc,
        networks: Mutex::default(),
    };
    let runc = on(true).measure()?;
    Ok([runc, on(false).measure()?])
}

pub fn run(report: &mut Report) -> Result<()> {
    let mut memory = Table::new("sleep-memory", "Host memory for each idle server", "MiB");
    let mut wake = Table::new("sleep-wake", "The first request after sleep", "ms");
    for (name, command) in SERVERS {
        println!("  {name}");
        let [runc, ours] = measure(command)?;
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
