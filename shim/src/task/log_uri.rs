//! Where containerd wants a process's output: named pipes, a file, or a logging program.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};

use crate::error::{Context, Error, Result};

const LOGGER_GRACE: Duration = Duration::from_secs(1);
const LOGGER_TIMEOUT: Duration = Duration::from_secs(12);

pub type Sink = Box<dyn AsyncWrite + Send + Unpin>;

/// What must stay until the process is deleted.
#[derive(Default)]
pub struct Keep {
    /// With a reader, a pipe keeps its contents and takes more while containerd is down.
    readers: Vec<File>,
    logger: Option<Child>,
}

impl Keep {
    /// The sinks must be closed. The logger gets time to write what it has read.
    pub async fn release(self) {
        // One that ends with its input could lose its last lines to a signal.
        if let Some(mut logger) = self.logger
            && tokio::time::timeout(LOGGER_GRACE, logger.wait())
                .await
                .is_err()
            && let Some(pid) = logger.id()
        {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGTERM);
            let _ = tokio::time::timeout(LOGGER_TIMEOUT, logger.wait()).await;
        }
    }
}

pub struct Owner<'a> {
    pub namespace: &'a str,
    pub id: &'a str,
}

/// A URI in `stdout` takes both streams, as with runc's shim.
pub async fn open(stdout: &str, stderr: &str, owner: Owner<'_>) -> Result<([Sink; 2], Keep)> {
    let mut keep = Keep::default();
    let (scheme, rest) = stdout.split_once("://").unwrap_or(("fifo", stdout));
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    let sinks = match scheme {
        "fifo" => {
            let stderr = stderr.trim_start_matches("fifo://");
            [open_fifo(rest, &mut keep)?, open_fifo(stderr, &mut keep)?]
        }
        "file" => {
            let open = || open_file(Path::new(&*path)).context(format_args!("open {path}"));
            [open()?, open()?]
        }
        "binary" | "binary-v2" => {
            let doing = format!("start the logger {path}");
            let started = start_logger(&path, query, owner, &mut keep).await;
            let (sinks, said_ready) = started.context(&doing)?;
            if scheme == "binary-v2" && !said_ready {
                return Err("it never said that it was ready").context(doing);
            }
            sinks
        }
        _ => {
            let field = format!("the log URI scheme {scheme:?}");
            return Err(Error::Unsupported(
                field,
                "use fifo, file, binary or binary-v2",
            ));
        }
    };
    Ok((sinks, keep))
}

fn open_fifo(path: &str, keep: &mut Keep) -> Result<Sink> {
    if path.is_empty() {
        return Ok(Box::new(tokio::io::sink()));
    }
    let doing = format!("open {path}");
    let reader = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    keep.readers.push(reader.context(&doing)?);
    Ok(Box::new(
        pipe::OpenOptions::new().open_sender(path).context(&doing)?,
    ))
}

fn open_file(path: &Path) -> io::Result<Sink> {
    path.parent().map(fs::create_dir_all).transpose()?;
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o644)
        .open(path)?;
    Ok(Box::new(tokio::fs::File::from_std(file)))
}

/// The logger reads stdout on descriptor 3 and stderr on 4, and closes 5 when it is ready.
/// Also returns whether it wrote a byte there first.
async fn start_logger(
    program: &str,
    query: &str,
    owner: Owner<'_>,
    keep: &mut Keep,
) -> io::Result<([Sink; 2], bool)> {
    let (stdout, their_stdout) = pipe::pipe()?;
    let (stderr, their_stderr) = pipe::pipe()?;
    let (their_ready, mut ready) = pipe::pipe()?;
    // Moved out of the way, so that placing one cannot overwrite another.
    let clear = |fd: OwnedFd| rustix::io::fcntl_dupfd_cloexec(fd, 6);
    let theirs = [
        clear(their_stdout.into_blocking_fd()?)?,
        clear(their_stderr.into_blocking_fd()?)?,
        clear(their_ready.into_blocking_fd()?)?,
    ];

    let mut command = Command::new(program);
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        command
            .arg(&*key)
            .args(Some(&*value).filter(|value| !value.is_empty()));
    }
    command.env_clear().env("CONTAINER_ID", owner.id);
    command.env("CONTAINER_NAMESPACE", owner.namespace);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let place = move || {
        for (fd, number) in theirs.iter().zip(3..) {
            // SAFETY: between fork and exec, nothing else uses the descriptor that is replaced.
            nix::errno::Errno::result(unsafe { libc::dup2(fd.as_raw_fd(), number) })?;
        }
        Ok(())
    };
    // SAFETY: the closure makes only `dup2` calls, which are safe after a fork.
    unsafe { command.pre_exec(place) };
    keep.logger = Some(command.kill_on_drop(true).spawn()?);
    drop(command);

    let bytes = tokio::time::timeout(LOGGER_TIMEOUT, ready.read(&mut [0])).await??;
    Ok(([Box::new(stdout), Box::new(stderr)], bytes > 0))
}
