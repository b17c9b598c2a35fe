//! Real programs, and suites that are not ours, on runc and on Squeezy. Each difference must be in
//! `docs/reference/compatibility.md`.

mod cpython;
mod files;
mod listed;
mod node;
mod services;
mod sweep;
mod twins;

use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use squeezy_integration::image::DEBIAN;
use squeezy_integration::{Node, Run, source};

/// For one service's work, or one module of a suite, under emulation.
const TIMEOUT: Duration = Duration::from_secs(1800);
const AF_VSOCK: u32 = 40;

/// A container of the Debian image with no network, and this directory at `/tests`.
fn offline<'a>(node: &'a Node, id: &str, on_runc: bool) -> Result<Run<'a>> {
    // On runc, such a socket would reach whatever the host itself runs on.
    let no_vsock = json!({"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{
        "names": ["socket"],
        "action": "SCMP_ACT_ERRNO",
        "args": [{"index": 0, "value": AF_VSOCK, "op": "SCMP_CMP_EQ"}],
    }], "architectures": ["SCMP_ARCH_X86_64", "SCMP_ARCH_X86"]});
    let profile = node.path(&format!("{id}.json"));
    std::fs::write(&profile, no_vsock.to_string())?;
    let tests = source("integration/tests/compat")?.canonicalize()?;
    let tests = format!(
        "type=bind,src={},dst=/tests,options=rbind:ro",
        tests.display()
    );
    let run = node.run(id).image(DEBIAN).on_runc(on_runc);
    let run = run.flags(&["--seccomp", "--seccomp-profile", &profile.to_string_lossy()]);
    Ok(run.flags(&[
        "--mount",
        "type=cgroup,src=cgroup,dst=/sys/fs/cgroup,options=ro",
        "--mount",
        &tests,
    ]))
}
