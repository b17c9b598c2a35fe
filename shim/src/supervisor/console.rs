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
use crate::state::{VmDir, tally};

/// The guest decides how much it writes. Past this, the older half is dropped.
const MAX_BYTES: usize = 256 << 10;
/// How much is kept all the same, before and after the line of the kernel's first warning.
const AROUND_A_WARNING: (usize, usize) = (1 << 10, 16 << 10);
/// The kernel starts a line with one of these when it has found a fault in itself.
const WARNINGS: [&str; 4] = ["WARNING: ", "BUG: ", "kernel BUG at ", "Oops: "];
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

/// Where each finished line that starts a warning is. The kernel's lines start with their time.
fn warnings(log: &[u8]) -> impl Iterator<Item = usize> {
    let mut end = 0;
    let lines = log.split_inclusive(|byte| *byte == b'\n');
    lines.filter_map(move |line| {
        end += line.len();
        let text = String::from_utf8_lossy(line.strip_prefix(b"[")?.strip_suffix(b"\n")?);
        let (_, message) = text.split_once("] ")?;
        let is_warning = WARNINGS.iter().any(|start| message.starts_with(start));
        is_warning.then_some(end - line.len())
    })
}

/// Drops the older half, except for the first warning in it.
fn shorten(log: &mut Vec<u8>) {
    let (half, (before, after)) = (MAX_BYTES / 2, AROUND_A_WARNING);
    let first = warnings(log).next().filter(|at| *at < half + before);
    let spared = first.map_or(0..0, |at| at.saturating_sub(before)..half.min(at + after));
    log.drain(spared.end..half);
    log.drain(..spared.start);
}

async fn record(mut reader: pipe::Receiver, path: PathBuf) -> io::Result<()> {
    let mut kept = fs::read(&path).unwrap_or_default();
    let mut file = File::options().create(true).append(true).open(path)?;
    let mut chunk = [0; 16 << 10];
    loop {
        let len = reader.read(&mut chunk).await?;
        let newline = kept.iter().rposition(|byte| *byte == b'\n');
        kept.extend(&chunk[..len]);
        let count = warnings(&kept[newline.map_or(0, |at| at + 1)..]).count() as u64;
        let mut new = &chunk[..len];
        if kept.len() > MAX_BYTES {
            shorten(&mut kept);
            file.set_len(0)?;
            new = &kept;
        }
        // With a full disk, go on reading, or the guest would block on its console.
        let _ = file.write_all(new);
        if count > 0 {
            tally(|tally| tally.kernel_warnings += count).await;
        }
        tokio::time::sleep(PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_start_of_a_kernels_line_makes_a_warning() {
        let log = "[ 1.0] WARNING: CPU: 0\r\n[ 1.1] RETBleed: WARNING: no\nWARNING: from QEMU\n\
                   [ 2.0] Oops: 0000\n[ 3.0] BUG: not finished";
        let found: Vec<_> = warnings(log.as_bytes()).collect();
        assert_eq!(found, [0, log.find("[ 2.0]").unwrap()]);
    }

    #[test]
    fn no_flood_pushes_the_first_warning_out() {
        let report = format!(
            "cut here\n[ 1.0] WARNING: why\n{}end\n",
            "frame\n".repeat(900)
        );
        for lines_before in [0, 100, 21_500, 21_845, 21_900, 30_000] {
            let mut log = Vec::from("noise\n".repeat(lines_before) + &report);
            for _ in 0..100 {
                log.extend(b"flood\n".repeat(2000));
                if log.len() > MAX_BYTES {
                    shorten(&mut log);
                }
                assert!(log.len() <= MAX_BYTES);
            }
            assert!(String::from_utf8(log).unwrap().contains(&report));
        }
    }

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
