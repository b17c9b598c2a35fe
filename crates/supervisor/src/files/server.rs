//! Starts the file server of one share. Its source is in `crates/fileserver`.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;

use rustix::fs::{Mode, OFlags};
use squeezy_config::VmPlan;
use squeezy_state::VmDir;
use squeezy_state::process::ProcessId;
use squeezy_util::share::Share;

use crate::child::{Inherited, Launcher};

/// Makes the share's directory, and starts its server. Also returns an `O_PATH` descriptor of the
/// server's vhost-user socket. The socket is unlinked, so only that descriptor can reach it.
pub fn start(
    plan: &VmPlan,
    dir: &VmDir,
    share: Share,
    inherited: &Inherited,
) -> io::Result<(ProcessId, OwnedFd)> {
    super::share::create(&dir.file(share.tag()))?;
    let socket = dir.file("fileserver.sock");
    let listener = UnixListener::bind(&socket)?;
    rustix::fs::chmod(&socket, Mode::from_raw_mode(0o666))?;
    let file = rustix::fs::open(&socket, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    std::fs::remove_file(socket)?;

    let mut launcher = Launcher::new(&plan.file_server);
    let listener = launcher.pass(listener);
    let command = &mut launcher.command;
    command.arg(format!("--fd={listener}"));
    command.arg("--shared-dir").arg(dir.file(share.tag()));
    command.arg(format!("--share={}", share.tag()));
    command.arg(format!("--poll={}", plan.file_polling().as_micros()));
    Ok((launcher.spawn(inherited)?, file))
}
