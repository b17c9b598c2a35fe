//! The agent's ends of a process's pipes or terminal.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::process::Command;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use squeezy_protocol::guest::Stdio;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

use crate::device::Device;

const CHUNK: usize = 64 << 10;
/// The most that a terminal holds beyond what it counts as unread.
const UNCOUNTED: u64 = 640 << 10;

#[derive(Default)]
pub struct Ends {
    stdin: Option<OwnedFd>,
    stdout: Option<OwnedFd>,
    stderr: Option<OwnedFd>,
    terminal: Option<OwnedFd>,
}

impl Ends {
    /// Gives `command` the other ends.
    pub fn pipes(command: &mut Command, stdin: bool) -> io::Result<Self> {
        let mut ends = Self::default();
        if stdin {
            let (theirs, ours) = io::pipe()?;
            command.stdin(theirs);
            ends.stdin = Some(ours.into());
        }
        let (ours, theirs) = io::pipe()?;
        command.stdout(theirs);
        ends.stdout = Some(ours.into());
        let (ours, theirs) = io::pipe()?;
        command.stderr(theirs);
        ends.stderr = Some(ours.into());
        Ok(ends)
    }

    /// Takes the terminal that libcontainer has already sent to `console`.
    pub fn terminal(console: &UnixListener) -> io::Result<Self> {
        console.set_nonblocking(true)?;
        let (socket, _) = console.accept()?;
        let mut space = [std::mem::MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
        let mut name = [0; 64];
        let mut name = [io::IoSliceMut::new(&mut name)];
        recvmsg(&socket, &mut name, &mut control, flags)?;
        let master = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        let master = master.ok_or_else(|| io::Error::other("no terminal was sent"))?;
        Ok(Self {
            stdin: Some(master.try_clone()?),
            stdout: Some(master.try_clone()?),
            stderr: None,
            terminal: Some(master),
        })
    }

    pub fn take(&mut self, which: Stdio) -> Option<OwnedFd> {
        match which {
            Stdio::In => self.stdin.take(),
            Stdio::Out => self.stdout.take(),
            Stdio::Err => self.stderr.take(),
        }
    }

    /// Does nothing without a terminal, as on runc.
    pub fn resize(&self, width: u32, height: u32) -> io::Result<()> {
        nix::ioctl_write_ptr_bad!(set_size, libc::TIOCSWINSZ, libc::winsize);
        let Some(terminal) = &self.terminal else {
            return Ok(());
        };
        let size = libc::winsize {
            ws_col: width.try_into().unwrap_or(u16::MAX),
            ws_row: height.try_into().unwrap_or(u16::MAX),
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        // SAFETY: the descriptor is open, and the call only reads `size`.
        unsafe { set_size(terminal.as_raw_fd(), &raw const size) }?;
        Ok(())
    }
}

/// Once the host has shut its side of the stream, this sends what has been written so far, and ends.
async fn copy_output(
    end: &mut Device,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> io::Result<()> {
    let mut chunk = vec![0; CHUNK];
    loop {
        tokio::select! {
            biased;
            _ = stream.read_u8() => break,
            len = end.read(&mut chunk) => match len? {
                0 => return Ok(()),
                len => stream.write_all(&chunk[..len]).await?,
            },
        }
    }
    let mut left = end.unread()? + UNCOUNTED;
    while let (1.., len @ 1..) = (left, end.read_now(&mut chunk)?) {
        stream.write_all(&chunk[..len]).await?;
        left = left.saturating_sub(len as u64);
    }
    Ok(())
}

/// Copies between the host's stream and the process until either is done.
pub async fn copy(
    which: Stdio,
    end: OwnedFd,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut end = Device::new(end)?;
    // An error here is only another way to end: a terminal with no process left gives EIO.
    let _ = if which == Stdio::In {
        let mut input = BufReader::with_capacity(CHUNK, &mut stream);
        tokio::io::copy_buf(&mut input, &mut end).await.map(drop)
    } else {
        copy_output(&mut end, &mut stream).await
    };
    drop(end);
    stream.shutdown().await
}
