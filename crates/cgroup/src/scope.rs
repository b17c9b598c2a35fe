//! A transient systemd scope, whose subtree is delegated to Squeezy.
//!
//! systemd enables in a slice only the controllers that some unit below needs, and the kubelet
//! kills a pod whose slice has lost a controller. A delegated scope needs all controllers.

use std::sync::mpsc;
use std::{fs, io};

use cgroups_rs::fs::Controller;
use cgroups_rs::systemd::props::PropertiesBuilder;
use zbus::zvariant::Value;

use crate::hierarchy::is_v2;
use crate::systemd::call;
use crate::{Cgroup, TIMEOUT, naming, retry};

#[derive(Clone)]
pub struct Scope {
    parent: Cgroup,
    slice: String,
    unit: String,
}

impl Scope {
    /// `None` means that `parent` is not a slice.
    pub fn new(parent: &Cgroup, name: &str) -> Option<Self> {
        let slice = parent.0.file_name()?.to_str()?;
        slice.ends_with(".slice").then(|| Self {
            parent: parent.clone(),
            slice: slice.into(),
            unit: format!("{name}.scope"),
        })
    }

    pub fn cgroup(&self) -> Cgroup {
        self.parent.join(&self.unit)
    }

    /// Makes a D-Bus call on another thread with a timeout, since the call has none of its own.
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

    /// Starts the scope, and returns once process `pid` is in it.
    pub fn start(&self, pid: u32) -> io::Result<()> {
        self.ask("start", move |Self { slice, unit, .. }| {
            let properties = PropertiesBuilder::default_cgroup(slice, unit);
            let properties = properties.description("Squeezy".into()).pids(vec![pid]);
            let mut properties = properties.build();
            // A scope that has failed would stay until someone reset it.
            properties.push(("CollectMode", Value::from("inactive-or-failed")));
            let other_units: &[(&str, Vec<(&str, Value)>)] = &[];
            let arguments = (unit, "replace", properties, other_units);
            call("StartTransientUnit", &arguments)
        })?;

        let memory = self.cgroup().memory_controller()?;
        retry(|| {
            if memory.procs().iter().any(|id| id.pid == u64::from(pid)) {
                return Ok(());
            }
            Err(io::Error::other(format!("{} did not start", self.unit)))
        })
    }

    /// Enables the memory controller for children. cgroups-rs would also write to parent slices.
    pub fn pass_memory_down(&self) -> io::Result<()> {
        if !is_v2() {
            return Ok(());
        }
        let path = self.cgroup().dir()?.join("cgroup.subtree_control");
        naming(&path, fs::write(&path, "+memory"))
    }

    /// Sets a property. systemd would undo a write to the scope's own files.
    pub fn set(&self, property: &'static str, value: u64) -> io::Result<()> {
        self.ask("change", move |scope| {
            let properties = vec![(property, Value::from(value))];
            call("SetUnitProperties", &(&scope.unit, true, properties))
        })
    }
}
