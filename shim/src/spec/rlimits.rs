//! Defaults for the rlimits that a spec leaves out.

use nix::sys::resource::{Resource, getrlimit};
use oci_spec::runtime::{PosixRlimitBuilder, PosixRlimitType as Kind, Process};
use squeezy_error::{Context, Result};

/// The rlimits that a process inherits from containerd. The agent sets `RLIMIT_NOFILE` itself.
const INHERITED: [(Kind, Resource); 15] = [
    (Kind::RlimitAs, Resource::RLIMIT_AS),
    (Kind::RlimitCore, Resource::RLIMIT_CORE),
    (Kind::RlimitCpu, Resource::RLIMIT_CPU),
    (Kind::RlimitData, Resource::RLIMIT_DATA),
    (Kind::RlimitFsize, Resource::RLIMIT_FSIZE),
    (Kind::RlimitLocks, Resource::RLIMIT_LOCKS),
    (Kind::RlimitMemlock, Resource::RLIMIT_MEMLOCK),
    (Kind::RlimitMsgqueue, Resource::RLIMIT_MSGQUEUE),
    (Kind::RlimitNice, Resource::RLIMIT_NICE),
    (Kind::RlimitNproc, Resource::RLIMIT_NPROC),
    (Kind::RlimitRss, Resource::RLIMIT_RSS),
    (Kind::RlimitRtprio, Resource::RLIMIT_RTPRIO),
    (Kind::RlimitRttime, Resource::RLIMIT_RTTIME),
    (Kind::RlimitSigpending, Resource::RLIMIT_SIGPENDING),
    (Kind::RlimitStack, Resource::RLIMIT_STACK),
];

/// Fills in missing rlimits from this shim's, which are containerd's, as runc does. The guest's own
/// defaults would be scaled to its small boot memory.
pub fn inherit(process: &mut Process) -> Result<()> {
    let mut rlimits = process.rlimits().clone().unwrap_or_default();
    for (kind, resource) in INHERITED {
        if !rlimits.iter().any(|rlimit| rlimit.typ() == kind) {
            let (soft, hard) = getrlimit(resource).context(format_args!("read {resource:?}"))?;
            let builder = PosixRlimitBuilder::default();
            let rlimit = builder.typ(kind).soft(soft).hard(hard).build();
            rlimits.push(rlimit.context("describe a resource limit")?);
        }
    }
    process.set_rlimits(Some(rlimits));
    Ok(())
}
