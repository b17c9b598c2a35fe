//! Runs a VMM's program to query its version and features.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use squeezy_error::{Context, Error, Result, within};
use tokio::process::Command;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Runs the program, and returns what it printed.
pub async fn ask(program: &Path, arguments: &[&str]) -> Result<String> {
    let (mut command, name) = (Command::new(program), program.display().to_string());
    command.args(arguments).stdin(Stdio::null());
    let output = within(TIMEOUT, &name, command.kill_on_drop(true).output()).await?;
    let output = output.context(format_args!("run {name}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let cause = format!("{name} ended with {}: {}", output.status, said.trim());
        return Err(Error::Failed(cause));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The first line of the program's `--version`.
pub async fn version(program: &Path) -> Result<String> {
    let printed = ask(program, &["--version"]).await?;
    Ok(printed.lines().next().unwrap_or_default().into())
}
