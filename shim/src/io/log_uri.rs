//! Where containerd wants a process's output: named pipes, a file, or a logging program.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use squeezy_error::{Context, Error, Result};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};
use tokio::time::timeout;
use url::Url;

const LOGGER_GRACE: Duration = Duration::from_secs(1);
const LOGGER_TIMEOUT: Duration = Duration::from_secs(12);

pub type Sink = Box<dyn AsyncWrite + Send + Sync + Unpin>;

/// What must stay open or running until the process is deleted.
#[derive(Default)]
pub struct Held {
    /// A read end of each FIFO, so that the FIFO keeps its contents while containerd is down.
    readers: Vec<File>,
    logger: Option<Child>,
}

impl Held {
    /// Ends the logger, once it has had time to write what it has read. The sinks must be closed.
    pub async fn release(self) {
        // Wait first: a logger that exits at the end of its input could lose lines to a signal.
        if let Some(mut logger) = self.logger
            && timeout(LOGGER_GRACE, logger.wait()).await.is_err()
            && let Some(pid) = logger.id()
        {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGTERM);
            let _ = timeout(LOGGER_TIMEOUT, logger.wait()).await;
        }
    }
}

/// The namespace and id of the output's process, for a logging program's environment.
pub struct Owner<'a> {
    pub namespace: &'a str,
    pub id: &'a str,
}

/// Opens both sinks. A URI in `stdout` takes both streams, as with runc's shim.
pub async fn open(stdout: &str, stderr: &str, owner: Owner<'_>) -> Result<([Sink; 2], Held)> {
    let mut held = Held::default();
    let Some(uri) = parse(stdout)? else {
        let stdout = open_fifo(stdout.as_ref(), &mut held)?;
        let stderr = open_fifo(stderr.as_ref(), &mut held)?;
        return Ok(([stdout, stderr], held));
    };
    let (scheme, path) = (uri.scheme(), path_of(&uri));
    let sinks = match scheme {
        "fifo" => {
            let stderr = parse(stderr)?.map_or(stderr.into(), |uri| path_of(&uri));
            [open_fifo(&path, &mut held)?, open_fifo(&stderr, &mut held)?]
        }
        "file" => {
            let open = || open_file(&path).context(format_args!("open {}", path.display()));
            [open()?, open()?]
        }
        "binary" | "binary-v2" => {
            let doing = format!("start the logger {}", path.display());
            let started = start_logger(&path, &uri, owner, &mut held).await;
            let (sinks, said_ready) = started.context(&doing)?;
            if scheme == "binary-v2" && !said_ready {
                return Err("it never said that it was ready").context(doing);
            }
            sinks
        }
        _ => {
            let field = format!("the log URI scheme {scheme:?}");
            let why = "use fifo, file, binary or binary-v2";
            return Err(Error::unsupported(field, why));
        }
    };
    Ok((sinks, held))
}

/// `None` means that the text is a plain path.
fn parse(text: &str) -> Result<Option<Url>> {
    match Url::parse(text) {
        Ok(uri) => Ok(Some(uri)),
        Err(url::ParseError::RelativeUrlWithoutBase) => Ok(None),
        Err(error) => Err(Error::Invalid(format!("the log URI {text:?}: {error}"))),
    }
}

fn path_of(uri: &Url) -> PathBuf {
    OsString::from_vec(percent_encoding::percent_decode_str(uri.path()).collect()).into()
}

fn open_fifo(path: &Path, held: &mut Held) -> Result<Sink> {
    if path.as_os_str().is_empty() {
        return Ok(Box::new(tokio::io::sink()));
    }
    let doing = format!("open {}", path.display());
    let mut options = File::options();
    let reader = options.read(true).custom_flags(libc::O_NONBLOCK).open(path);
    held.readers.push(reader.context(&doing)?);
    let writer = pipe::OpenOptions::new().open_sender(path);
    Ok(Box::new(writer.context(&doing)?))
}

fn open_file(path: &Path) -> io::Result<Sink> {
    path.parent().map(fs::create_dir_all).transpose()?;
    let mut options = File::options();
    let file = options.append(true).create(true).mode(0o644).open(path)?;
    Ok(Box::new(tokio::fs::File::from_std(file)))
}

/// Starts a logging program, which reads stdout on descriptor 3 and stderr on 4, and closes 5 when
/// it is ready. Also returns whether the program wrote a byte to 5 first.
async fn start_logger(
    program: &Path,
    uri: &Url,
    owner: Owner<'_>,
    held: &mut Held,
) -> io::Result<([Sink; 2], bool)> {
    let (stdout, their_stdout) = pipe::pipe()?;
    let (stderr, their_stderr) = pipe::pipe()?;
    let (their_ready, mut ready) = pipe::pipe()?;
    // Move the descriptors above 5, so that no `dup2` below overwrites another's source.
    let clear = |fd: OwnedFd| rustix::io::fcntl_dupfd_cloexec(fd, 6);
    let theirs = [
        clear(their_stdout.into_blocking_fd()?)?,
        clear(their_stderr.into_blocking_fd()?)?,
        clear(their_ready.into_blocking_fd()?)?,
    ];

    let mut command = Command::new(program);
    for (key, value) in uri.query_pairs() {
        let value = Some(&*value).filter(|value| !value.is_empty());
        command.arg(&*key).args(value);
    }
    command.env_clear().env("CONTAINER_ID", owner.id);
    command.env("CONTAINER_NAMESPACE", owner.namespace);
    command.stdin(Stdio::null());
    command.stdout(Stdio::null()).stderr(Stdio::null());
    let place = move || {
        for (fd, number) in theirs.iter().zip(3..) {
            // SAFETY: between fork and exec, nothing else uses the descriptor that is replaced.
            nix::errno::Errno::result(unsafe { libc::dup2(fd.as_raw_fd(), number) })?;
        }
        Ok(())
    };
    // SAFETY: the closure makes only `dup2` calls, which are safe after a fork.
    unsafe { command.pre_exec(place) };
    held.logger = Some(command.kill_on_drop(true).spawn()?);
    drop(command);

    let bytes = timeout(LOGGER_TIMEOUT, ready.read(&mut [0])).await??;
    Ok(([Box::new(stdout), Box::new(stderr)], bytes > 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_path_is_no_uri_whatever_is_in_it() {
        for path in ["", "/run/a", "/run/a://b?c%20"] {
            assert_eq!(parse(path), Ok(None));
        }
    }

    #[test]
    fn a_uris_path_is_decoded_and_ends_at_its_query() {
        for text in [
            "file:///a%20b%3F",
            "binary-v2:///a%20b%3F?c=d",
            "fifo:///a b%3f",
        ] {
            assert_eq!(path_of(&parse(text).unwrap().unwrap()), Path::new("/a b?"));
        }
    }
}
