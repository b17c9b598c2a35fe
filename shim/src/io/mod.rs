//! Copies a process's streams between containerd and the guest.

pub mod log_uri;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::TryFutureExt;
use futures::future::try_join_all;
use slog::{Logger, info, warn};
use squeezy_api::client::Lease;
use squeezy_error::{Context, Result};
use squeezy_logging::log_stream_failure;
use squeezy_protocol::guest::{Stdio, StreamKind};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::unix::pipe;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::log_uri::{Held, Owner, Sink};
use crate::exit::ExitWatch;

const CHUNK: usize = 32 << 10;
/// How long Delete waits for a process's children to stop writing, as runc's shim does, and for a
/// reader that has stopped.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// How many `STALL_TIMEOUT`s Delete waits for a VM that has stalled, or is changing supervisors.
const MAX_VM_STALLS: u32 = 60;
/// How long a process's exit and the end of its output wait for each other. Either may come first.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// Where a process's streams go, as containerd gave them.
#[derive(Clone, Default)]
pub struct Paths {
    pub stdin: String,
    pub stdout: String,
    pub stderr: String,
    pub terminal: bool,
}

impl Paths {
    /// Whether nobody reads the output, as with a pause container.
    pub fn discards_output(&self) -> bool {
        self.stdout.is_empty() && self.stderr.is_empty() && !self.terminal
    }
}

/// The host's ends of a process's streams, opened before it exists so that a bad path fails early.
pub struct Ends {
    /// Opened only when the process starts, as on runc. ctr would miss an earlier end of input.
    stdin: String,
    outputs: Vec<(Stdio, Sink)>,
    terminal: bool,
}

/// The tasks that copy one process's streams.
#[derive(Default)]
pub struct Streams {
    /// Our writer of the stdin FIFO, so that input ends only after the client's close and CloseIO.
    stdin_writer: Option<pipe::Sender>,
    is_stdin_closed: bool,
    held: Held,
    copies: JoinSet<()>,
    progress: Arc<Progress>,
}

/// The progress of the tasks that copy a process's output.
#[derive(Default)]
struct Progress {
    outputs: TaskTracker,
    moved: Notify,
    /// How many of the tasks are blocked on their reader on the host.
    writing: AtomicUsize,
    /// Has the guest flush its pipes and end the streams, even if a process still has them open.
    cutoff: CancellationToken,
}

impl Progress {
    async fn write(&self, sink: &mut Sink, bytes: &[u8]) -> io::Result<()> {
        self.writing.fetch_add(1, Relaxed);
        let written = async { sink.write_all(bytes).await.and(sink.flush().await) }.await;
        self.writing.fetch_sub(1, Relaxed);
        self.moved.notify_one();
        written
    }
}

impl Streams {
    pub async fn open(paths: &Paths, owner: Owner<'_>) -> Result<(Self, Ends)> {
        // With a terminal, a client may name a FIFO for standard error that it never creates.
        let stderr = if paths.terminal { "" } else { &paths.stderr };
        let (sinks, held) = log_uri::open(&paths.stdout, stderr, owner).await?;
        let streams = Self {
            held,
            ..Self::default()
        };
        if !paths.stdin.is_empty() {
            std::fs::metadata(&paths.stdin).context(format_args!("open {}", paths.stdin))?;
        }
        let count = match paths.terminal {
            _ if paths.discards_output() => 0,
            true => 1,
            false => 2,
        };
        let ends = Ends {
            stdin: paths.stdin.clone(),
            outputs: Vec::from_iter([Stdio::Out, Stdio::Err].into_iter().zip(sinks).take(count)),
            terminal: paths.terminal,
        };
        Ok((streams, ends))
    }

    pub fn close_stdin(&mut self) {
        (self.stdin_writer, self.is_stdin_closed) = (None, true);
    }

    /// Starts to copy the streams that [`Ends::attach`] has opened.
    pub fn run(&mut self, attached: Attached, exit: &ExitWatch, log: &Logger) {
        if let Some((pipe, writer, stream)) = attached.input {
            self.stdin_writer = Some(writer).filter(|_| !self.is_stdin_closed);
            self.spawn(copy_input(pipe, stream, exit.clone()), "copy input", log);
        }
        // As on runc, a terminal ends with its process, even if background jobs remain.
        if attached.terminal {
            let (exit, cutoff) = (exit.clone(), self.progress.cutoff.clone());
            self.copies.spawn(async move {
                cutoff.run_until_cancelled(exit.wait()).await;
                cutoff.cancel();
            });
        }
        let count = attached.outputs.len();
        for (index, (stream, sink)) in attached.outputs.into_iter().enumerate() {
            let exit = (index + 1 == count).then(|| exit.clone());
            let copy = copy_output(stream, sink, self.progress.clone(), exit, log.clone());
            self.spawn(self.progress.outputs.track_future(copy), "copy output", log);
        }
    }

    /// Gives the output of a process that has exited a moment to reach the host's reader.
    pub fn drain_output(&self) -> impl Future<Output = ()> + use<> {
        let outputs = self.progress.outputs.clone();
        outputs.close();
        async move { drop(tokio::time::timeout(EXIT_TIMEOUT, outputs.wait()).await) }
    }

    fn spawn<F>(&mut self, copy: F, doing: &'static str, log: &Logger)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let log = log.clone();
        (self.copies).spawn(async move { log_stream_failure(&log, doing, copy.await) });
    }

    /// Waits for the rest of the output, for as long as the host's reader keeps reading. If the
    /// reader stalls, the copies go on in the background until it closes its pipe.
    pub async fn finish(mut self, log: &Logger) {
        let (progress, mut stalls) = (&self.progress, 0);
        let cutoff = tokio::time::Instant::now() + STALL_TIMEOUT;
        loop {
            tokio::select! {
                copy = self.copies.join_next() => if copy.is_none() { break },
                () = progress.moved.notified() => {}
                () = tokio::time::sleep_until(cutoff), if !progress.cutoff.is_cancelled() => {
                    progress.cutoff.cancel();
                }
                () = tokio::time::sleep(STALL_TIMEOUT) => {
                    stalls += 1;
                    match progress.writing.load(Relaxed) {
                        0 if stalls < MAX_VM_STALLS => continue,
                        0 => warn!(log, "dropping the rest of the output: the VM does not answer"),
                        _ => {
                            info!(log, "the rest of the output waits for its reader");
                            progress.cutoff.cancel();
                            self.copies.detach_all();
                        }
                    }
                    break;
                }
            }
        }
        self.copies.shutdown().await;
        self.held.release().await;
    }
}

/// The host's ends, each paired with its stream to the guest.
pub struct Attached {
    input: Option<(pipe::Receiver, pipe::Sender, DuplexStream)>,
    outputs: Vec<(DuplexStream, Sink)>,
    terminal: bool,
}

impl Ends {
    pub async fn attach(self, lease: &Lease, container: u64, exec: u64) -> Result<Attached> {
        let open = |which| {
            lease.open(StreamKind::Stdio {
                container,
                exec,
                which,
            })
        };
        let outputs = self
            .outputs
            .into_iter()
            .map(|(which, sink)| open(which).map_ok(|stream| (stream, sink)));
        let outputs = try_join_all(outputs).await?;
        let mut input = None;
        if !self.stdin.is_empty() {
            let (options, doing) = (pipe::OpenOptions::new(), format!("open {}", self.stdin));
            let pipe = options.open_receiver(&self.stdin).context(&doing)?;
            let writer = options.open_sender(&self.stdin).context(&doing)?;
            input = Some((pipe, writer, open(Stdio::In).await?));
        }
        Ok(Attached {
            input,
            outputs,
            terminal: self.terminal,
        })
    }
}

/// The pipe stays open until the exit, or ctr would forward its own SIGPIPE to the process.
async fn copy_input(
    mut pipe: pipe::Receiver,
    mut stream: DuplexStream,
    exit: ExitWatch,
) -> io::Result<()> {
    let copied = tokio::select! {
        copied = tokio::io::copy(&mut pipe, &mut stream) => copied.map(drop),
        _ = exit.clone().wait() => Ok(()),
    };
    drop(stream);
    exit.wait().await;
    copied
}

/// Copies one output stream. Given `exit`, it then appends any notice of why the process ended.
async fn copy_output(
    mut stream: DuplexStream,
    mut sink: Sink,
    progress: Arc<Progress>,
    exit: Option<ExitWatch>,
    log: Logger,
) -> io::Result<()> {
    let (mut chunk, mut is_shut, mut is_failing) = (Vec::with_capacity(CHUNK), false, false);
    loop {
        tokio::select! {
            len = stream.read_buf(&mut chunk) => if len? == 0 { break },
            () = progress.cutoff.cancelled(), if !is_shut => {
                is_shut = true;
                stream.shutdown().await?;
                continue;
            }
        }
        // The process must not block on a log that fails, and a full disk may have room later.
        let failure = progress.write(&mut sink, &chunk).await.err();
        if let Some(error) = failure.as_ref().filter(|_| !is_failing) {
            warn!(log, "dropping output until it can be written again"; "cause" => %error);
        }
        is_failing = failure.is_some();
        chunk.clear();
    }
    if let Some(exit) = exit
        && let Ok(exit) = tokio::time::timeout(EXIT_TIMEOUT, exit.wait()).await
        && let Some(notice) = exit.notice
    {
        let notice = format!("squeezy: {notice}\n");
        progress.write(&mut sink, notice.as_bytes()).await?;
    }
    Ok(())
}
