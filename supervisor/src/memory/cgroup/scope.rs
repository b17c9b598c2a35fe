//! A transient systemd scope, whose inside is delegated to us.

use std::path::Path;
use std::sync::mpsc;
use std::{fs, io};

use cgroups_rs::systemd::SystemdClient;
use cgroups_rs::systemd::props::PropertiesBuilder;

use super::{TIMEOUT, naming, retry, write};

pub const SLICE: &str = "system.slice";

/// Starts the scope with this process in it. `dir` is where its cgroup will be.
pub fn enter(unit: &str, dir: &Path) -> io::Result<()> {
    let pid = std::process::id();
    let (name, (tell, started)) = (unit.to_owned(), mpsc::channel());
    // The call has no deadline of its own.
    std::thread::Builder::new().spawn(move || {
        let properties = PropertiesBuilder::default_cgroup(SLICE, &name);
        let properties = properties.description("Squeezy VM".into()).pids(vec![pid]);
        let started = SystemdClient::new(&name, properties.build()).and_then(|unit| unit.start());
        tell.send(started.map_err(|error| error.to_string()))
    })?;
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
