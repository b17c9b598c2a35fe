//! Work like a serverless function's, for the benchmark.

use std::collections::VecDeque;
use std::fs::File;
use std::hint::black_box;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::Result;
use crate::memory::PAGE;

/// Each call also waits this long, as if for a database.
const WAIT: Duration = Duration::from_millis(200);
const BULK_MIB: usize = 32;

fn scramble(number: usize) -> usize {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(23)
}

/// Renders a page from records all over the heap.
fn web(heap: &[usize], call: usize) -> String {
    let row = |row| format!("<li>{}</li>", heap[scramble(call + row) % heap.len()]);
    (0..500).map(row).collect()
}

/// A breadth-first search, in a graph whose nodes are the heap's words.
fn graph(heap: &mut [usize], call: usize) -> String {
    let mut queue = VecDeque::from([scramble(call) % heap.len()]);
    for _ in 0..4000 {
        let Some(node) = queue.pop_front() else { break };
        for edge in 0..4 {
            let next = scramble(4 * node + edge) % heap.len();
            if std::mem::replace(&mut heap[next], call) != call {
                queue.push_back(next);
            }
        }
    }
    queue.len().to_string()
}

/// Goes through a part of a file of the image, as a model's weights would be.
fn files(call: usize) -> Result<String> {
    let mut part = vec![0; 2 << 20];
    File::open("/large")?.read_exact_at(&mut part, (call as u64 % 8) << 21)?;
    let sum: usize = part.iter().step_by(8).copied().map(usize::from).sum();
    Ok(sum.to_string())
}

/// Touches a heap of `bytes`, then serves HTTP. `/` calls the function, `/bulk` gets 32 MiB, and
/// any other path gets nothing.
pub fn serve(kind: &str, bytes: usize, port: u16) -> Result<()> {
    let mut heap = vec![0; bytes / size_of::<usize>()];
    let pages = heap.iter_mut().step_by(PAGE / size_of::<usize>());
    pages.for_each(|word| *word = 1);
    for (call, client) in (2..).zip(TcpListener::bind(("0.0.0.0", port))?.incoming()) {
        let mut client = client?;
        let lines = BufReader::new(&client).lines().map_while(|line| line.ok());
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let body = match head.first().and_then(|line| line.split(' ').nth(1)) {
            None => continue,
            Some("/") => {
                std::thread::sleep(WAIT);
                match kind {
                    "web" => web(&heap, call),
                    "graph" => graph(&mut heap, call),
                    "files" => files(call)?,
                    _ => return Err("no such function".into()),
                }
            }
            Some("/bulk") => {
                client.write_all(b"HTTP/1.0 200 OK\r\n\r\n")?;
                (0..BULK_MIB * 16).try_for_each(|_| client.write_all(&[b'x'; 65536]))?;
                continue;
            }
            Some(_) => String::new(),
        };
        client.write_all(format!("HTTP/1.0 200 OK\r\n\r\n{body}").as_bytes())?;
    }
    Ok(())
}

/// Does equal pieces of work for that long, and returns the microseconds that each took.
pub fn work(seconds: u64) -> String {
    let end = Instant::now() + Duration::from_secs(seconds);
    let piece = || {
        let start = Instant::now();
        (0..2_000_000).fold(1, |number, _| black_box(scramble(number)));
        (start < end).then(|| format!("{} ", start.elapsed().as_micros()))
    };
    std::iter::from_fn(piece).collect()
}
