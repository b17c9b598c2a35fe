//! `console.log`: the guest's console, with what QEMU and virtiofsd complain of.
//!
//! They write to a named pipe, which keeps what they say between two supervisors.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::stat::Mode;
use squeezy_protocol::supervisor::CONSOLE_LOG;
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;

use crate::agent::printable;
use crate::state::VmDir;

/// The guest decides how much it writes. Past this, the older half is dropped.
const MAX_BYTES: usize = 256 << 10;
/// Between reads, which bounds what a flood costs the host.
const PAUSE: Duration = Duration::from_millis(10);
const LAST_LINES: usize = 8;
const LINE_CHARS: usize = 200;

pub struct Console {
    log: PathBuf,
    pipe: PathBuf,
}

impl Console {
    pub fn open(dir: &VmDir) -> io::Result<Self> {
        let (log, pipe) = (dir.file(CONSOLE_LOG), dir.file("console.pipe"));
        if !pipe.exists() {
            nix::unistd::mkfifo(&pipe, Mode::S_IRUSR | Mode::S_IWUSR)?;
        }
        let console = Self { log, pipe };
        let reader = pipe::Receiver::from_file(console.end()?)?;
        tokio::spawn(record(reader, console.log.clone()));
        Ok(console)
    }

    /// For both reading and writing, so that neither side ever finds the other gone.
    pub fn end(&self) -> io::Result<File> {
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK);
        options.open(&self.pipe)
    }

    /// As one line.
    pub fn last_lines(&self) -> String {
        last_lines(&String::from_utf8_lossy(
            &fs::read(&self.log).unwrap_or_default(),
        ))
    }
}

/// A crash's cause comes before its stack, so it is put first: the first oops, where it was, and
/// the panic.
fn last_lines(log: &str) -> String {
    let lines = log.lines().map(str::trim).filter(|line| !line.is_empty());
    let lines: Vec<_> = lines.collect();
    let (earlier, last) = lines.split_at(lines.len().saturating_sub(LAST_LINES));
    let mut rest = earlier.iter();
    let oops = rest.find(|line| line.contains("Oops: "));
    let place = rest.find(|line| line.contains("RIP: "));
    let panic = earlier.iter().rfind(|line| line.contains("Kernel panic"));
    let shown = [oops, place, panic].into_iter().flatten().chain(last);
    let shown = shown.map(|line| line.chars().take(LINE_CHARS).collect::<String>());
    printable(&shown.collect::<Vec<_>>().join(" | "))
}

async fn record(mut reader: pipe::Receiver, path: PathBuf) -> io::Result<()> {
    let mut kept = fs::read(&path).unwrap_or_default();
    let mut file = File::options().create(true).append(true).open(path)?;
    let mut chunk = [0; 16 << 10];
    loop {
        let len = reader.read(&mut chunk).await?;
        kept.extend(&chunk[..len]);
        let mut new = &chunk[..len];
        if kept.len() > MAX_BYTES {
            kept.drain(..MAX_BYTES / 2);
            file.set_len(0)?;
            new = &kept;
        }
        // With a full disk, go on reading, or the guest would block on its console.
        let _ = file.write_all(new);
        tokio::time::sleep(PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panics_cause_is_kept_however_long_its_stack() {
        let log = format!("boot\nKernel panic: why\n{}end\r\n\n", "frame\n".repeat(50));
        let expected = format!("Kernel panic: why | {}end", "frame | ".repeat(7));
        assert_eq!(last_lines(&log), expected);
    }

    #[test]
    fn the_first_oops_is_named_with_its_place() {
        let stack = "frame\n".repeat(50);
        let log = format!(
            "WARNING\nRIP: harmless\nOops: first\nCPU: 0\nRIP: here\n{stack}\
             Oops: second\nRIP: there\nKernel panic: why\n{stack}"
        );
        let expected = "Oops: first | RIP: here | Kernel panic: why | frame";
        assert_eq!(
            last_lines(&log),
            expected.to_owned() + &" | frame".repeat(7)
        );
    }
}
