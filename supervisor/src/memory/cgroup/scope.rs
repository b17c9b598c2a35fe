//! A transient systemd scope, whose inside is delegated to us.

use std::path::Path;
use std::sync::mpsc;
use std::{fs, io};

use cgroups_rs::systemd::props::PropertiesBuilder;
use zbus::blocking::Connection;
use zbus::blocking::connection::Builder;
use zbus::zvariant::Value;

use super::{TIMEOUT, naming, retry, write};

pub const SLICE: &str = "system.slice";

/// Where systemd itself answers root's calls.
const PRIVATE_SOCKET: &str = "unix:path=/run/systemd/private";

/// Connects by the system bus, or directly on a host that has none, such as a node of kind.
fn connect() -> zbus::Result<Connection> {
    Connection::system().or_else(|_| Builder::address(PRIVATE_SOCKET)?.p2p().build())
}

fn start(unit: &str, pid: u32) -> zbus::Result<()> {
    let properties = PropertiesBuilder::default_cgroup(SLICE, unit);
    let properties = properties.description("Squeezy VM".into()).pids(vec![pid]);
    let other_units: &[(&str, Vec<(&str, Value)>)] = &[];
    let called = connect()?.call_method(
        Some("org.freedesktop.systemd1"),
        "/org/freedesktop/systemd1",
        Some("org.freedesktop.systemd1.Manager"),
        "StartTransientUnit",
        &(unit, "replace", properties.build(), other_units),
    );
    called.map(drop)
}

/// Starts the scope with this process in it. `dir` is where its cgroup will be.
pub fn enter(unit: &str, dir: &Path) -> io::Result<()> {
    let pid = std::process::id();
    let (name, (tell, started)) = (unit.to_owned(), mpsc::channel());
    // The call has no deadline of its own.
    let call = move || tell.send(start(&name, pid).map_err(|error| error.to_string()));
    std::thread::Builder::new().spawn(call)?;
    let started = started
        .recv_timeout(TIMEOUT)
        .unwrap_or_else(|error| Err(error.to_string()));
    started.map_err(|cause| io::Error::other(format!("have systemd start {unit}: {cause}")))?;

    let (pid, members) = (pid.to_string(), dir.join("cgroup.procs"));
    retry(|| {
        let listed = naming(&members, fs::read_to_string(&members))?;
        let is_in = listed.lines().any(|member| member == pid);
        is_in
            .then_some(())
            .ok_or_else(|| io::Error::other(format!("{unit} did not start")))
    })?;
    // On v2, a cgroup that has processes can give its children no controller.
    let own = dir.join("supervisor");
    naming(&own, fs::create_dir(&own))?;
    write(own.join("cgroup.procs"), &pid)
}
