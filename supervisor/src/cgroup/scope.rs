//! A transient systemd scope, whose inside is delegated to us.

use std::path::Path;
use std::sync::mpsc;
use std::{fs, io};

use cgroups_rs::systemd::props::PropertiesBuilder;
use zbus::zvariant::Value;

use super::systemd::call;
use super::{TIMEOUT, naming, retry, write};

#[derive(Clone)]
pub struct Scope {
    pub slice: String,
    pub unit: String,
}

impl Scope {
    /// Makes a call with a deadline, since it has none of its own.
    fn ask(
        &self,
        verb: &str,
        call: impl FnOnce(&Self) -> zbus::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (scope, (tell, answer)) = (self.clone(), mpsc::channel());
        let call = move || tell.send(call(&scope).map_err(|error| error.to_string()));
        std::thread::Builder::new().spawn(call)?;
        let answer = answer.recv_timeout(TIMEOUT);
        let answer = answer.unwrap_or_else(|error| Err(error.to_string()));
        let unit = &self.unit;
        answer.map_err(|cause| io::Error::other(format!("have systemd {verb} {unit}: {cause}")))
    }

    /// Starts it with this process in it. `dir` is where its cgroup will be.
    pub fn enter(&self, dir: &Path) -> io::Result<()> {
        let pid = std::process::id();
        self.ask("start", move |Self { slice, unit }| {
            let properties = PropertiesBuilder::default_cgroup(slice, unit);
            let properties = properties.description("Squeezy VM".into()).pids(vec![pid]);
            let other_units: &[(&str, Vec<(&str, Value)>)] = &[];
            let arguments = (unit, "replace", properties.build(), other_units);
            call("StartTransientUnit", &arguments)
        })?;

        let (pid, members) = (pid.to_string(), dir.join("cgroup.procs"));
        retry(|| {
            let listed = naming(&members, fs::read_to_string(&members))?;
            let is_in = listed.lines().any(|member| member == pid);
            is_in
                .then_some(())
                .ok_or_else(|| io::Error::other(format!("{} did not start", self.unit)))
        })?;
        // On v2, a cgroup that has processes can give its children no controller.
        let own = dir.join("supervisor");
        naming(&own, fs::create_dir(&own))?;
        write(own.join("cgroup.procs"), &pid)
    }

    /// Sets a property. systemd would undo a write to the scope's own files.
    pub fn set(&self, property: &'static str, value: u64) -> io::Result<()> {
        self.ask("change", move |scope| {
            let properties = vec![(property, Value::from(value))];
            call("SetUnitProperties", &(&scope.unit, true, properties))
        })
    }
}
