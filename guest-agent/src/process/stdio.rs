//! The agent's ends of a process's pipes or terminal.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer};
use squeezy_protocol::guest::Stdio;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::pipe::{Pipe, Stop};
use super::{Process, reaper};
use crate::sys::threads::Threads;

const CHUNK: usize = 64 << 10;
/// The most output that a terminal can buffer beyond what `FIONREAD` reports.
const UNCOUNTED: u64 = 640 << 10;

/// Which of a process's streams the host has. The others are `/dev/null`.
#[derive(Clone, Copy, Default)]
pub struct Streams {
    pub input: bool,
    pub output: bool,
}

#[derive(Default)]
pub struct Ends {
    stdin: Option<Pipe>,
    stdout: Option<Pipe>,
    stderr: Option<Pipe>,
    terminal: Option<OwnedFd>,
    /// Keeps the terminal from hanging up while the process has it closed, and may reopen it.
    _slave: Option<OwnedFd>,
}

impl Ends {
    /// Makes the pipes. Also returns the process's standard streams.
    pub fn pipes(threads: &Threads, streams: Streams) -> io::Result<(Self, [OwnedFd; 3])> {
        let make = |is_piped: bool, which: Stdio| -> io::Result<(Option<Pipe>, OwnedFd)> {
            if !is_piped {
                let null = File::options().read(true).write(true).open("/dev/null")?;
                return Ok((None, null.into()));
            }
            let (reader, writer) = io::pipe()?;
            Ok(match which {
                Stdio::In => (Some(Pipe::new(writer, threads)?), reader.into()),
                _ => (Some(Pipe::new(reader, threads)?), writer.into()),
            })
        };
        let (stdin, input) = make(streams.input, Stdio::In)?;
        let (stdout, output) = make(streams.output, Stdio::Out)?;
        let (stderr, errors) = make(streams.output, Stdio::Err)?;
        let ends = Self {
            stdin,
            stdout,
            stderr,
            ..Self::default()
        };
        Ok((ends, [input, output, errors]))
    }

    /// Takes the terminal that libcontainer has already sent to `console`.
    pub fn terminal(console: &UnixListener, threads: &Threads) -> io::Result<Self> {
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
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        Ok(Self {
            _slave: Some(ioctl_tiocgptpeer(&master, flags)?),
            stdin: Some(Pipe::new(master.try_clone()?, threads)?),
            stdout: Some(Pipe::new(master.try_clone()?, threads)?),
            stderr: None,
            terminal: Some(master),
        })
    }

    pub fn take(&mut self, which: Stdio) -> Option<Pipe> {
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

/// Copies output to the host. Once the host shuts its side, sends what is buffered, and ends.
async fn copy_output(
    end: &Pipe,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> io::Result<()> {
    let (mut chunk, mut left) = (Vec::with_capacity(CHUNK), None);
    loop {
        if left.is_none() {
            tokio::select! {
                biased;
                _ = stream.read_u8() => left = Some(end.unread().await? + UNCOUNTED),
                ready = end.readable() => ready?,
            }
        }
        let stop;
        (chunk, stop) = end.read(chunk).await?;
        stream.write_all(&chunk).await?;
        left = left.map(|left| left.saturating_sub(chunk.len() as u64));
        if let (Stop::Ended, _) | (Stop::Drained, Some(_)) | (_, Some(0)) = (stop, left) {
            return Ok(());
        }
        chunk.clear();
    }
}

async fn copy_input(
    end: &Pipe,
    stream: &mut (impl AsyncRead + Unpin),
    has_had_input: &AtomicBool,
) -> io::Result<()> {
    let mut chunk = Vec::with_capacity(CHUNK);
    loop {
        let read = stream.read_buf(&mut chunk).await;
        has_had_input.store(true, Ordering::Relaxed);
        if read? == 0 {
            return Ok(());
        }
        end.write_all(&chunk).await?;
        chunk.clear();
    }
}

/// Copies between the host's stream and the process until either is done.
pub async fn copy(
    which: Stdio,
    end: Pipe,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    process: Arc<Process>,
) -> io::Result<()> {
    // The stream must not keep the rest of the process's ends open.
    let (status, has_had_input) = (process.status.clone(), process.has_had_input.clone());
    drop(process);
    // An error here is only another way to end.
    let _ = if which == Stdio::In {
        tokio::select! {
            biased;
            copied = copy_input(&end, &mut stream, &has_had_input) => copied,
            // A child may keep the pipe, and never read what is in it.
            _ = reaper::wait(&status) => Ok(()),
        }
    } else {
        copy_output(&end, &mut stream).await
    };
    drop(end);
    stream.shutdown().await
}
