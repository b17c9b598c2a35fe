//! `console.log`: the guest's console, with what QEMU and virtiofsd complain of.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

use crate::agent::printable;

/// The guest decides how much it writes. Past this, the older half is dropped.
const MAX_BYTES: usize = 256 << 10;
const LAST_LINES: usize = 8;

pub struct Console {
    path: PathBuf,
    writer: std::os::unix::net::UnixStream,
}

impl Console {
    pub fn new(path: PathBuf) -> io::Result<Self> {
        let (reader, writer) = std::os::unix::net::UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        tokio::spawn(record(UnixStream::from_std(reader)?, path.clone()));
        Ok(Self { path, writer })
    }

    pub fn writer(&self) -> io::Result<OwnedFd> {
        self.writer.try_clone().map(Into::into)
    }

    /// As one line.
    pub fn last_lines(&self) -> String {
        let log = std::fs::read(&self.path).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log
            .lines()
            .map(str::trim)
            .filter(|l| !l.is_empty())
            .collect();
        printable(&lines[lines.len().saturating_sub(LAST_LINES)..].join(" | "))
    }
}

async fn record(mut reader: UnixStream, path: PathBuf) -> io::Result<()> {
    let mut file = File::create(&path)?;
    let mut kept = Vec::new();
    let mut chunk = [0; 4096];
    loop {
        let len = reader.read(&mut chunk).await?;
        if len == 0 {
            return Ok(());
        }
        kept.extend(&chunk[..len]);
        let mut new = &chunk[..len];
        if kept.len() > MAX_BYTES {
            kept.drain(..MAX_BYTES / 2);
            file = File::create(&path)?;
            new = &kept;
        }
        // With a full disk, go on reading, or the guest would block on its console.
        let _ = file.write_all(new);
    }
}
