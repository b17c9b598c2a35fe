//! Waves of real services come and go in one VM, beside a container of their image that stays.

use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::Result;
use squeezy_integration::image::{DEBIAN, Image};
use squeezy_integration::{Node, Session, Size, together};

use crate::meter::{GuestRam, Spent};
use crate::report::{Report, Table, Target, mib};

const WAVES: usize = 10;
const AFTERMATH: Duration = Duration::from_secs(90);
const SERVICE_TIMEOUT: Duration = Duration::from_secs(1800);
const FILE: Size = Size::mib(1024);

const SERVICES: [(&str, &str); 4] = [
    (
        "postgresql",
        "as() { setpriv --reuid postgres --regid postgres --init-groups /usr/lib/postgresql/*/bin/$@; }
         export PGDATA=/db; install -d -o postgres -m 700 /db /run/postgresql
         as initdb --no-sync; as pg_ctl start --timeout 600 --log /tmp/log
         as pgbench --initialize --quiet; as pgbench --client 2 --transactions 50; as pg_ctl stop",
    ),
    (
        "jvm",
        "jwebserver --port 8000 --directory /usr/lib/jvm/default-java/lib --output none &
         curl -fsS --retry 600 --retry-delay 1 --retry-connrefused 'localhost:8000/classlist?[1-20]'",
    ),
    ("reader", "workload 'scan /data/file' </dev/null | grep ^ok"),
    (
        "build",
        "cp -r /usr/lib/python3.*/ /source; python3 -m compileall -f /source/json /source/logging
         tar cf /built.tar /source",
    ),
];

fn serve(node: &Node, (name, script): &(&str, &str)) -> Result<()> {
    let run = node.run(name).image(DEBIAN).limit(Size::mib(2048));
    let run = run.flags(&node.volume("data", "ro")?).flags(&["--rm"]);
    let script =
        format!("(set -e; {script}) >/tmp/out 2>&1; s=$?; set -f; echo $s $(tail -c 300 /tmp/out)");
    let mut service = Session::start(run.command(&["bash", "-c", &script]))?;
    let end = service.line_within(SERVICE_TIMEOUT)?;
    anyhow::ensure!(
        end.split(' ').next() == Some("0"),
        "{name} ended with {end}"
    );
    service.wait().map(drop)
}

pub fn run(report: &mut Report) -> Result<()> {
    let node = Node::start()?;
    node.import(&Image::debian()?, "default")?;
    node.volume("data", "ro")?;
    File::create(node.path("data/file"))?.set_len(FILE.bytes())?;
    let stays = node.run("stays").image(DEBIAN).limit(Size::mib(64));
    let mut stays = stays.workload_with_data()?;
    let began = Spent::when_quiet(&node)?.guests;
    let ram = GuestRam::of_node(&node)?;

    let (mut ends, mut left) = (Vec::new(), Vec::new());
    for wave in 1..=WAVES {
        let start = Instant::now();
        together(&SERVICES, |service| serve(&node, service))?;
        let (took, end) = (start.elapsed(), ram.resident()?);
        std::thread::sleep(AFTERMATH);
        let (later, kinds) = (ram.resident()?, node.vm()?.kinds);
        println!("  wave {wave} took {took:.0?}: {end} at its end, and then {later}: {kinds:?}");
        stays.ask("verify")?;
        ends.push(mib(end));
        left.push(mib(later));
    }

    let mut table = Table::new("waves", "Guest RAM, over ten waves of services", "MiB");
    table.add("before the first", [mib(began)])?;
    table.add("at a wave's end", ends)?;
    table.add("90 s after it", left.clone())?;
    let most = left.iter().copied().fold(0.0, f64::max);
    table.judge(
        "the most that stayed, in MiB",
        most - mib(began),
        Target::AtMost(32.0),
    );
    table.judge(
        "the tenth less the second, in MiB",
        left[WAVES - 1] - left[1],
        Target::AtMost(0.0),
    );
    report.add(table)
}
