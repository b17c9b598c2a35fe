//! Containers that are restored from a snapshot, and those that must not be.

mod failures;
mod keys;
mod moments;
mod replicas;

use anyhow::{Context, Result, ensure};
use squeezy_integration::cri::{Container, ContainerSpec, Cri, Pod};
use squeezy_integration::{SNAPSHOT, Size, built, eventually, on_host};

/// Only a cold start logs this.
const STARTED: &str = "started cold";

fn start() -> Result<Cri> {
    let cri = Cri::start()?;
    cri.node.set_config(&cri.node.snapshots_config())?;
    Ok(cri)
}

fn pod<'a>(cri: &'a Cri, name: &str) -> Result<Pod<'a>> {
    cri.pod(name).annotation(SNAPSHOT, "other, web").run()
}

/// Runs `set_up`, serves `/etc` on port 80, and has a heap. Its workload answers to [`ask`].
fn server<'a>(pod: &'a Pod, set_up: &str) -> ContainerSpec<'a> {
    let script = format!(
        "set -e; echo {STARTED}; mkfifo /dev/in; {set_up}
         httpd -p 80 -h /etc; exec workload 'touch-all 48' <>/dev/in"
    );
    pod.container("web", &script).limit(Size::mib(96))
}

/// Gives the container's first process a command of the workload's, and returns its answer.
fn ask(container: &Container, command: &str) -> Result<String> {
    let answers = |log: String| Vec::from_iter(log.lines().map(String::from));
    let before = answers(container.log()?).len();
    container.sh(&format!("echo '{command}' >/dev/in"))?;
    eventually(|| (answers(container.log()?).get(before).cloned()).context("no answer"))
}

/// Starts a [`server`]. A cold start has ended by the time that this returns.
fn is_restored(server: ContainerSpec) -> Result<bool> {
    let container = server.start()?;
    eventually(|| container.sh("test -p /dev/in && echo frob >/dev/in"))?;
    Ok(!container.wait_for_log("error frob")?.contains(STARTED))
}

fn restored(server: ContainerSpec) -> Result<Container> {
    let container = server.start()?;
    let (answer, log) = (ask(&container, "verify")?, container.log()?);
    ensure!(answer.trim() == "ok" && !log.contains(STARTED), "{log}");
    Ok(container)
}

/// The value of a series of `squeezy metrics`. It counts from the sandbox's first test.
fn metric(series: &str) -> Result<u64> {
    let text = on_host(&format!("{:?} metrics", built("dist/bin/squeezy")?))?;
    let mut values = text.lines().filter_map(|line| line.strip_prefix(series));
    Ok(values.next().context("no such series")?.trim().parse()?)
}
