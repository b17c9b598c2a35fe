//! Copies a process's streams between containerd and the guest.

use std::sync::Arc;
use std::time::Duration;

use squeezy_protocol::guest::{Channel, Stdio};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::unix::pipe;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::lease::Lease;
use super::log_uri::{self, Keep, Owner, Sink};
use super::process::ExitWatch;
use crate::error::{Context, Result};

const CHUNK: usize = 32 << 10;
/// How long Delete waits for output that is not moving, as runc's shim does.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// A stream ends a moment before its process's exit is known.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// As containerd gave them.
#[derive(Clone, Default)]
pub struct Paths {
    pub stdin: String,
    pub stdout: String,
    pub stderr: String,
    pub terminal: bool,
}

/// The host's ends, opened before the process exists so that a bad path fails early.
pub struct Ends {
    stdin: Option<pipe::Receiver>,
    sinks: [Sink; 2],
    terminal: bool,
}

#[derive(Default)]
pub struct Streams {
    /// Standard input ends only when both the client and CloseIO have closed it.
    stdin_writer: Option<pipe::Sender>,
    keep: Keep,
    copies: JoinSet<()>,
    progress: Arc<Notify>,
}

impl Streams {
    pub async fn open(paths: &Paths, owner: Owner<'_>) -> Result<(Self, Ends)> {
        // With a terminal, a client may name a pipe for standard error and not make it.
        let stderr = if paths.terminal { "" } else { &paths.stderr };
        let (sinks, keep) = log_uri::open(&paths.stdout, stderr, owner).await?;
        let mut streams = Self {
            keep,
            ..Self::default()
        };
        let mut stdin = None;
        if !paths.stdin.is_empty() {
            let (options, doing) = (pipe::OpenOptions::new(), format!("open {}", paths.stdin));
            stdin = Some(options.open_receiver(&paths.stdin).context(&doing)?);
            streams.stdin_writer = Some(options.open_sender(&paths.stdin).context(&doing)?);
        }
        let terminal = paths.terminal;
        Ok((
            streams,
            Ends {
                stdin,
                sinks,
                terminal,
            },
        ))
    }

    pub fn close_stdin(&mut self) {
        self.stdin_writer = None;
    }

    /// Takes over what [`Ends::attach`] started.
    pub fn run(&mut self, attached: Attached, exit: &ExitWatch) {
        if let Some((pipe, stream)) = attached.input {
            self.copies.spawn(copy_input(pipe, stream, exit.clone()));
        }
        let last = attached.outputs.len() - 1;
        for (index, (stream, sink)) in attached.outputs.into_iter().enumerate() {
            let exit = (index == last).then(|| exit.clone());
            self.copies
                .spawn(copy_output(stream, sink, self.progress.clone(), exit));
        }
    }

    /// Waits for the rest of the output, for as long as it moves.
    pub async fn finish(mut self) {
        loop {
            tokio::select! {
                copy = self.copies.join_next() => if copy.is_none() { break },
                () = self.progress.notified() => {}
                () = tokio::time::sleep(STALL_TIMEOUT) => break,
            }
        }
        self.copies.shutdown().await;
        self.keep.release().await;
    }
}

pub struct Attached {
    input: Option<(pipe::Receiver, DuplexStream)>,
    outputs: Vec<(DuplexStream, Sink)>,
}

impl Ends {
    pub async fn attach(self, lease: &Lease, container: u64, exec: u64) -> Result<Attached> {
        let open = |which| {
            lease.open(Channel::Stdio {
                container,
                exec,
                which,
            })
        };
        let [stdout, stderr] = self.sinks;
        let mut outputs = vec![(open(Stdio::Out).await?, stdout)];
        if !self.terminal {
            outputs.push((open(Stdio::Err).await?, stderr));
        }
        let input = match self.stdin {
            Some(pipe) => Some((pipe, open(Stdio::In).await?)),
            None => None,
        };
        Ok(Attached { input, outputs })
    }
}

async fn copy_input(mut pipe: pipe::Receiver, mut stream: DuplexStream, exit: ExitWatch) {
    tokio::select! {
        _ = tokio::io::copy(&mut pipe, &mut stream) => {}
        _ = exit.wait() => {}
    }
}

/// With `exit`, ends the stream with what Squeezy has to say about how the process ended.
async fn copy_output(
    mut stream: DuplexStream,
    mut sink: Sink,
    progress: Arc<Notify>,
    exit: Option<ExitWatch>,
) {
    let copied = async {
        let mut chunk = Vec::with_capacity(CHUNK);
        while stream.read_buf(&mut chunk).await? > 0 {
            sink.write_all(&chunk).await?;
            chunk.clear();
            progress.notify_one();
        }
        if let Some(exit) = exit
            && let Ok(exit) = tokio::time::timeout(EXIT_TIMEOUT, exit.wait()).await
            && let Some(notice) = exit.notice
        {
            sink.write_all(format!("squeezy: {notice}\n").as_bytes())
                .await?;
        }
        sink.flush().await
    };
    if let Err(error) = copied.await {
        log::warn!("copy a process's output: {error}");
    }
}
