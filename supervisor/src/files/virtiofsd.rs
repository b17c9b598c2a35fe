//! The file server for one share.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;

use rustix::thread::{CapabilitiesSecureBits, set_capabilities_secure_bits};
use squeezy_host::process::ProcessId;
use squeezy_host::state::VmDir;
use squeezy_protocol::guest::Share;

use crate::child::{Inherited, Launcher};

/// Makes the share's directory, and starts its server. Also returns the VMM's end of the
/// vhost-user connection.
pub fn start(
    program: &Path,
    dir: &VmDir,
    share: Share,
    inherited: &Inherited,
) -> io::Result<(ProcessId, UnixStream)> {
    super::share::create(&dir.file(share.tag()))?;
    let socket = dir.file("virtiofsd.sock");
    let listener = UnixListener::bind(&socket)?;
    let connection = UnixStream::connect(&socket)?;
    std::fs::remove_file(socket)?;

    let mut launcher = Launcher::new(program);
    let listener = launcher.pass(listener);
    let command = &mut launcher.command;
    command.arg(format!("--fd={listener}"));
    command.arg("--shared-dir").arg(dir.file(share.tag()));
    command.args([
        "--sandbox=namespace",
        "--announce-submounts",
        "--inode-file-handles=never",
        "--xattr",
        // With none, one pod's fsync would hold up every other's reads.
        "--thread-pool-size=4",
        "--log-level=error",
    ]);
    match share {
        // An overlay keeps whiteouts and opaque directories in trusted.* attributes.
        Share::Images => command.args(["--cache=always", "--modcaps=+sys_admin"]),
        Share::Volumes => command.args(["--cache=auto", "--posix-acl"]),
    };
    // The guest has checked permissions. virtiofsd takes on the caller's uid to make a file, and
    // without its capabilities would refuse what an overlay does on a user's behalf.
    let keep = || {
        Ok(set_capabilities_secure_bits(
            CapabilitiesSecureBits::NO_SETUID_FIXUP,
        )?)
    };
    // SAFETY: the closure makes one system call, which is safe after a fork.
    unsafe { command.pre_exec(keep) };
    Ok((launcher.spawn(inherited)?, connection))
}
