//! A VM's logs, as `squeezy logs` prints them.

use anyhow::{Result, ensure};

use crate::{built, on_host};

fn read(flag: &str, pool: &str) -> Result<String> {
    let squeezy = built("dist/bin/squeezy")?;
    on_host(&format!("{squeezy:?} logs {flag} {pool}"))
}

/// What the kernel, the agent, the VMM and the file servers of a pool's VM have written.
pub fn console(pool: &str) -> Result<String> {
    read("--console", pool)
}

/// What the supervisor and the shims of a pool's VM have written.
pub fn supervisor(pool: &str) -> Result<String> {
    read("--supervisor", pool)
}

/// Fails if the log has a warning or an error other than those that `expected` names.
pub fn ensure_no_warnings(log: &str, expected: &[&str]) -> Result<()> {
    ensure!(log.contains(" level=info "), "this is no log: {log:?}");
    let is_warning = |line: &&str| line.contains(" level=warn") || line.contains(" level=error");
    let is_allowed = |line: &str| expected.iter().any(|w| line.contains(w));
    let others = Vec::from_iter(log.lines().filter(is_warning).filter(|l| !is_allowed(l)));
    ensure!(others.is_empty(), "unexpected warnings: {others:#?}");
    Ok(())
}
