//! Requests to the servers in containers.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// Returns the body, trimmed, if the status is 200.
pub fn get(address: SocketAddr, path: &str) -> Result<String> {
    let mut stream = TcpStream::connect_timeout(&address, Duration::from_secs(10))?;
    stream.set_read_timeout(Some(crate::TIMEOUT))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("no answer")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "{head}");
    Ok(body.trim().into())
}

/// Counts the answers that a load gets, so that a test can wait for them.
#[derive(Default)]
pub struct Answers(AtomicUsize);

impl Answers {
    /// Passes on the outcome of a request.
    pub fn count(&self, answer: Result<String>) -> Result<String> {
        answer.inspect(|_| _ = self.0.fetch_add(1, Relaxed))
    }

    /// Waits until that many requests have been both made and answered since this call.
    pub fn wait_for(&self, more: usize) -> Result<()> {
        // One may be under way already.
        let wanted = self.0.load(Relaxed) + 1 + more;
        crate::eventually(|| {
            ensure!(self.0.load(Relaxed) >= wanted, "the load gets no answers");
            Ok(())
        })
    }
}

/// Makes one request after another for as long as `work` runs, and returns the answers.
/// A request that fails is an error.
pub fn under_load(
    request: impl Fn(usize) -> Result<String> + Send,
    work: impl FnOnce() -> Result<()>,
) -> Result<Vec<String>> {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let stopped = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let stop = Stop(stopped);
        let load = scope.spawn(move || {
            let numbers = (0..).take_while(|_| !stopped.load(Relaxed));
            let paced = numbers.inspect(|_| std::thread::sleep(Duration::from_millis(50)));
            paced.map(request).collect()
        });
        work()?;
        drop(stop);
        load.join().ok().context("the load panicked")?
    })
}
