//! `console.log`: the guest's console, and the messages of the VMM and the file servers.
//!
//! The processes write to a named pipe, which buffers their output while there is no supervisor.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::stat::Mode;
use parking_lot::Mutex;
use squeezy_error::Context;
use squeezy_logging::{log_failure, root};
use squeezy_state::counters::{Event, count};
use squeezy_state::{CONSOLE_LOG, VmDir};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;

use crate::console_text::{MAX_BYTES, append, shorten};

/// The pipe's capacity. Cloud Hypervisor's console stalls for good if the pipe fills.
const PIPE_BYTES: i32 = 1 << 20;
/// The pause between two reads, which bounds what a flood costs the host.
const PAUSE: Duration = Duration::from_millis(10);
/// Output that precedes a failure by more than this has no bearing on the failure.
const RECENT: Duration = Duration::from_secs(10);

/// What has been read from the pipe lately, with the time of each read. The oldest is first.
struct Recent {
    chunks: Mutex<VecDeque<(Instant, Vec<u8>)>>,
    /// How long it takes to notice that the guest hangs.
    hang_timeout: Duration,
}

impl Recent {
    fn add(&self, chunk: &[u8]) {
        let mut chunks = self.chunks.lock();
        chunks.push_back((Instant::now(), chunk.into()));
        let mut bytes: usize = chunks.iter().map(|(_, chunk)| chunk.len()).sum();
        while let Some((at, oldest)) = chunks.front()
            && (bytes > MAX_BYTES || at.elapsed() > RECENT + self.hang_timeout)
        {
            bytes -= oldest.len();
            chunks.pop_front();
        }
    }
}

pub struct Console {
    pipe: PathBuf,
    recent: Arc<Recent>,
}

impl Console {
    /// Makes the pipe unless an earlier supervisor has, and starts to copy from it to the log.
    pub fn open(dir: &VmDir, hang_timeout: Duration) -> io::Result<Self> {
        let (log, pipe) = (dir.file(CONSOLE_LOG), dir.file("console.pipe"));
        if !pipe.exists() {
            nix::unistd::mkfifo(&pipe, Mode::S_IRUSR | Mode::S_IWUSR)?;
        }
        let recent = Arc::new(Recent {
            chunks: Mutex::default(),
            hang_timeout,
        });
        let console = Self { pipe, recent };
        let reader = pipe::Receiver::from_file(console.end()?)?;
        // If the host refuses, the pipe keeps the usual 64 KiB.
        let _ = fcntl(&reader, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES));
        let mut options = File::options();
        let log = options.create(true).read(true).append(true).open(log)?;
        let recording = record(reader, log, console.recent.clone());
        tokio::spawn(async { log_failure(&root(), recording.await.context("record the console")) });
        Ok(console)
    }

    /// Opens the pipe for both reading and writing, so that neither side ever gets EOF or EPIPE.
    pub fn end(&self) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).write(true);
        options.custom_flags(libc::O_NONBLOCK).open(&self.pipe)
    }

    /// What has been written in the last few seconds, or since just before a hang began.
    pub fn recent(&self, is_hang: bool) -> String {
        let span = match is_hang {
            true => RECENT + self.recent.hang_timeout,
            false => RECENT,
        };
        let chunks = self.recent.chunks.lock();
        let chunks = chunks.iter().filter(|(at, _)| at.elapsed() <= span);
        String::from_utf8_lossy(&Vec::from_iter(chunks.flat_map(|(_, c)| c.clone()))).into()
    }
}

async fn record(mut reader: pipe::Receiver, mut file: File, recent: Arc<Recent>) -> io::Result<()> {
    let mut kept = Vec::new();
    file.read_to_end(&mut kept)?;
    let mut chunk = [0; 16 << 10];
    loop {
        let len = reader.read(&mut chunk).await?;
        recent.add(&chunk[..len]);
        let warnings = append(&mut kept, &chunk[..len]);
        let mut new = &chunk[..len];
        if kept.len() > MAX_BYTES {
            shorten(&mut kept);
            file.set_len(0)?;
            new = &kept;
        }
        // With a full disk, go on reading, or the guest would block on its console.
        let _ = file.write_all(new);
        if warnings > 0 {
            count(Event::KernelWarnings(warnings));
        }
        tokio::time::sleep(PAUSE).await;
    }
}
