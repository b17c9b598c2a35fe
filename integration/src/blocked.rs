//! Waits until a container's process is blocked, for tests of what goes on meanwhile.
//!
//! `/proc/PID/wchan` names the kernel function in which a process sleeps, or is `0` while it runs.

use anyhow::{Result, ensure};

use crate::{Node, eventually};

/// Waits until the container's first process sleeps in a kernel function that `is_wanted`.
pub fn in_function(node: &Node, id: &str, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    eventually(|| {
        let function = node.exec(id, "cat /proc/1/wchan")?.success()?;
        ensure!(function != "0", "{id} is running");
        ensure!(is_wanted(&function), "{id} sleeps in {function}");
        Ok(())
    })
}

/// Waits until a process has filled every buffer on the way to its reader: it sleeps in a write to
/// a pipe, and writes nothing from one exec to the next.
///
/// `sh` runs a script in its container, and `pid` is a word for that shell.
pub fn on_output(pid: &str, sh: impl Fn(&str) -> Result<String>) -> Result<()> {
    let script = format!("cd /proc/{pid} && echo $(cat wchan) $(grep wchar io)");
    eventually(|| {
        let (first, second) = (sh(&script)?, sh(&script)?);
        ensure!(
            first == second && first.contains("pipe_write"),
            "{first}, then {second}"
        );
        Ok(())
    })
}
