//! Runs CRIU for one request of its RPC.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use protobuf::Message;
use rust_criu::rust_criu_protobuf::rpc::{
    Criu_cg_mode, Criu_network_lock_method, Criu_notify, Criu_opts, Criu_req, Criu_req_type,
    Criu_resp,
};
use rustix::io::FdFlags;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};
use squeezy_error::{Context, Error, Result};
use squeezy_util::fd_path;

/// How long CRIU may take over one stage of a restore, for which a client waits.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The same for a dump. To kill CRIU then would harm the container.
const DUMP_TIMEOUT: Duration = Duration::from_secs(600);
/// The largest file that a container may have open after removing it.
const MAX_REMOVED_FILE: u32 = 64 << 20;
const LOG: &str = "criu.log";
const WARNINGS: i32 = 2;

/// The options that dumps and restores share. The caller keeps `images` and `work` open.
pub fn options(images: &File, work: &File) -> Criu_opts {
    let mut options = Criu_opts::new();
    options.set_images_dir_fd(images.as_raw_fd());
    options.set_work_dir_fd(work.as_raw_fd());
    options.set_log_file(LOG.into());
    options.set_log_level(WARNINGS);
    options.set_notify_scripts(true);
    options.set_file_locks(true);
    options.set_ghost_limit(MAX_REMOVED_FILE);
    options.set_manage_cgroups_mode(Criu_cg_mode::IGNORE);
    options.set_network_lock(Criu_network_lock_method::SKIP);
    options
}

/// Has the programs that this process starts inherit a descriptor.
pub fn bequeath(fd: impl AsFd) -> io::Result<i32> {
    rustix::io::fcntl_setfd(&fd, FdFlags::empty())?;
    Ok(fd.as_fd().as_raw_fd())
}

fn exchange(socket: &OwnedFd, request: &Criu_req) -> io::Result<Criu_resp> {
    rustix::io::write(socket, &request.write_to_bytes()?)?;
    let mut buffer = [0; 8192];
    match rustix::io::read(socket, &mut buffer) {
        Ok(0) => Err(io::Error::other("it has died")),
        Err(rustix::io::Errno::AGAIN) => Err(io::ErrorKind::TimedOut.into()),
        len => Ok(Criu_resp::parse_from_bytes(&buffer[..len?])?),
    }
}

/// The first errors in a log, without their times and places in the source.
fn errors(log: &str) -> String {
    let errors = log
        .lines()
        .filter_map(|line| line.split_once("Error (")?.1.split_once("): "));
    let mut messages = Vec::from_iter(errors.map(|(_, message)| message).take(2));
    messages.dedup();
    messages.join("; ")
}

fn run(
    program: &Path,
    mut request: Criu_req,
    mut at_stage: impl FnMut(&Criu_notify) -> Result<()>,
) -> Result<Criu_resp> {
    let is_dump = request.type_() == Criu_req_type::DUMP;
    let timeout = if is_dump { DUMP_TIMEOUT } else { TIMEOUT };
    let start = || {
        let (unix, packets) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let (ours, theirs) = socketpair(unix, packets, SocketFlags::CLOEXEC, None)?;
        set_socket_timeout(&ours, Timeout::Recv, Some(timeout))?;
        let mut command = Command::new(program);
        command.args(["swrk", &bequeath(&theirs)?.to_string()]);
        io::Result::Ok((ours, command.env_clear().stdin(Stdio::null()).spawn()?))
    };
    let (socket, mut criu) = start().context("start CRIU")?;
    let mut refusal = Ok(());
    let response = loop {
        match exchange(&socket, &request) {
            Ok(response) if response.type_() == Criu_req_type::NOTIFY => {
                refusal = refusal.and_then(|()| at_stage(&response.notify));
                // A restore ignores a refusal at its last stage. A dump must end by itself.
                if refusal.is_err() && !is_dump {
                    break Err(io::ErrorKind::Interrupted.into());
                }
                request = Criu_req::new();
                request.set_type(Criu_req_type::NOTIFY);
                request.set_notify_success(refusal.is_ok());
            }
            response => break response,
        }
    };
    if response.is_err() {
        let _ = criu.kill();
    }
    criu.wait().context("wait for CRIU")?;
    refusal.and(response.context("run CRIU"))
}

/// Has CRIU learn what the kernel offers, as it does for any request. It keeps that in `/run`.
pub fn probe(program: &Path, work: &File) -> Result<()> {
    let cheapest = Criu_req_type::CPUINFO_DUMP;
    call(program, cheapest, options(work, work), work, |_| Ok(()))
}

/// An error from `at_stage` makes CRIU give up, and is returned.
pub fn call(
    program: &Path,
    kind: Criu_req_type,
    options: Criu_opts,
    work: &File,
    at_stage: impl FnMut(&Criu_notify) -> Result<()>,
) -> Result<()> {
    let mut request = Criu_req::new();
    request.set_type(kind);
    request.opts = Some(options).into();
    if run(program, request, at_stage)?.success() {
        return Ok(());
    }
    let log = fs::read(fd_path(work).join(LOG)).context("read the log of a CRIU that failed")?;
    let errors = errors(&String::from_utf8_lossy(&log));
    Err(Error::Failed(format!("CRIU: {errors}")))
}
