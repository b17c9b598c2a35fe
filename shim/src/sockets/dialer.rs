//! Starts a [dialer](squeezy_payer::DIALER), and has it connect sockets.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream as StdStream;
use std::process::Stdio;

use rustix::net::{
    SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketType, UCred, sendmsg,
};
use rustix::process::{Gid, Pid, Uid};
use squeezy_payer::{DIALER, User};
use squeezy_protocol::socket::{MAX_MESSAGE, Socket, new_socket};
use squeezy_util::fd_path;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

/// The shim's handle to a dialer process, which is killed when this is dropped.
pub struct Dialer {
    pub pid: u32,
    credentials: UCred,
    control: Mutex<UnixStream>,
    process: parking_lot::Mutex<Child>,
}

impl Dialer {
    pub fn start(program: impl AsFd, user: &User) -> io::Result<Self> {
        let (ours, theirs) = StdStream::pair()?;
        let mut command = Command::new(fd_path(program));
        command.arg0(OsStr::from_bytes(DIALER.to_bytes()));
        command
            .args(user.to_arguments())
            .env_clear()
            .current_dir("/");
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let process = (command.stdin(OwnedFd::from(theirs)).kill_on_drop(true)).spawn()?;
        let pid = process.id().unwrap_or_default();
        ours.set_nonblocking(true)?;
        Ok(Self {
            pid,
            credentials: UCred {
                pid: Pid::from_raw(pid.cast_signed()).ok_or(io::ErrorKind::NotFound)?,
                uid: Uid::from_raw(user.uid),
                gid: Gid::from_raw(user.gid),
            },
            control: UnixStream::from_std(ours)?.into(),
            process: process.into(),
        })
    }

    pub fn is_alive(&self) -> bool {
        matches!(self.process.lock().try_wait(), Ok(None))
    }

    /// Connects a new socket to the one at `file`. Whatever is sent on it comes from the dialer.
    /// This must not be cancelled, or the next call would get its answer.
    pub async fn connect(&self, file: &OwnedFd, kind: SocketType) -> io::Result<Socket> {
        let (socket, mut control) = (new_socket(kind)?, self.control.lock().await);
        if kind != SocketType::STREAM {
            rustix::net::sockopt::set_socket_send_buffer_size_force(&socket, MAX_MESSAGE)?;
        }
        let ask = || {
            let fds = [socket.as_fd(), file.as_fd()];
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
            let mut passed = SendAncillaryBuffer::new(&mut space);
            passed.push(SendAncillaryMessage::ScmRights(&fds));
            sendmsg(
                &*control,
                &[IoSlice::new(&[0])],
                &mut passed,
                SendFlags::NOSIGNAL,
            )
        };
        ask()?;
        match control.read_i32().await? {
            0 => Socket::new(socket, Some(self.credentials)),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}
