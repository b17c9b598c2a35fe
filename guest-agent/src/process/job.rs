//! How a child of [the zygote](super::zygote) gets its job and answers: a line of JSON each way.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream as StdStream;

use serde::Serialize;
use serde::de::DeserializeOwned;
use squeezy_error::{Error, Result};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

pub async fn send(control: &mut UnixStream, job: &impl Serialize) -> io::Result<()> {
    let line = serde_json::to_string(job)? + "\n";
    control.write_all(line.as_bytes()).await
}

/// Sends a job to a child that [serves](serve) it. `None` if the child dies without an answer.
pub async fn ask<T: DeserializeOwned>(
    control: &mut UnixStream,
    job: &impl Serialize,
) -> Option<Result<T>> {
    send(control, job).await.ok()?;
    let (mut control, mut line) = (tokio::io::BufReader::new(control), String::new());
    control.read_line(&mut line).await.ok()?;
    let outcome: std::result::Result<T, String> = serde_json::from_str(&line).ok()?;
    Some(outcome.map_err(Error::Failed))
}

pub fn receive<J: DeserializeOwned>(control: &mut impl BufRead) -> Option<J> {
    let mut line = String::new();
    control.read_line(&mut line).ok()?;
    serde_json::from_str(&line).ok()
}

/// Does one job and answers. Returns only once the agent has closed the socket, so that until then
/// the caller remains the parent of any process that it has made.
pub fn serve<J: DeserializeOwned, T: Serialize>(
    mut control: &StdStream,
    work: impl FnOnce(J) -> Result<T>,
) -> Option<()> {
    let outcome = work(receive(&mut BufReader::new(control))?).map_err(|error| error.to_string());
    writeln!(control, "{}", serde_json::to_string(&outcome).ok()?).ok()?;
    control.read(&mut [0]).ok().map(drop)
}
