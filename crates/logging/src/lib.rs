//! Structured logs, with [`slog`]. Each record is one line of `key=value` pairs:
//!
//! ```text
//! time=2026-01-02T03:04:05.678Z level=info msg="pod joined" pool=k8s.io/default pod=web
//! ```
//!
//! Values are quoted, escaped and cut short, so neither a pod's author nor a guest can forge a
//! line or a key.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind, Write};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::LazyLock;
use std::time::SystemTime;

use parking_lot::RwLock;
use slog::{Drain, KV, Key, Level, Logger, Never, OwnedKVList, Record, Serializer, o, warn};

const MAX_VALUE_CHARS: usize = 4000;

static ROOT: LazyLock<RwLock<Logger>> = LazyLock::new(|| {
    // A log that cannot be written leaves nowhere to say so.
    RwLock::new(logger(|line| _ = io::stderr().write_all(line.as_bytes())))
});

/// The process's own logger. It writes to standard error until [`set_root`] replaces it.
pub fn root() -> Logger {
    ROOT.read().clone()
}

pub fn set_root(logger: Logger) {
    *ROOT.write() = logger;
}

/// Makes a logger that passes each line, with its newline, to `write`.
pub fn logger(write: impl Fn(&str) + Send + Sync + RefUnwindSafe + UnwindSafe + 'static) -> Logger {
    Logger::root(Lines(write), o!())
}

/// Logs the error of a step that nobody waits for, or that must not stop the steps after it.
pub fn log_failure<T>(log: &Logger, result: Result<T, impl Display>) {
    if let Err(error) = result {
        warn!(log, "{}", error);
    }
}

/// Logs the error that ended a stream's copy, unless the peer merely closed the stream.
pub fn log_stream_failure<T>(log: &Logger, doing: &str, result: io::Result<T>) {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WriteZero};
    let closed = [BrokenPipe, ConnectionReset, UnexpectedEof, WriteZero];
    if let Err(error) = result
        && !closed.contains(&error.kind())
    {
        warn!(log, "{}: {}", doing, error);
    }
}

struct Lines<F>(F);

impl<F: Fn(&str)> Drain for Lines<F> {
    type Ok = ();
    type Err = Never;

    fn log(&self, record: &Record<'_>, context: &OwnedKVList) -> Result<(), Never> {
        let mut pairs = Pairs(Vec::new());
        // `Pairs` never fails. slog gives the last pair first.
        let _ = record.kv().serialize(record, &mut pairs);
        let _ = context.serialize(record, &mut pairs);
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let level = match record.level() {
            Level::Critical | Level::Error => "error",
            Level::Warning => "warn",
            Level::Info => "info",
            Level::Debug | Level::Trace => "debug",
        };
        let start = format!("time={time} level={level} msg={}", quoted(record.msg()));
        self.0(&(pairs.0.iter().rfold(start, |line, pair| line + " " + pair) + "\n"));
        Ok(())
    }
}

struct Pairs(Vec<String>);

impl Serializer for Pairs {
    fn emit_arguments(&mut self, key: Key, value: &fmt::Arguments<'_>) -> slog::Result {
        self.0.push(format!("{key}={}", quoted(value)));
        Ok(())
    }
}

fn quoted(value: &fmt::Arguments<'_>) -> String {
    let text: String = value.to_string().chars().take(MAX_VALUE_CHARS).collect();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._/:".contains(c);
    match !text.is_empty() && text.chars().all(is_plain) {
        true => text,
        false => format!("{text:?}"),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// What `write` has logged, without the times.
    fn lines(write: impl FnOnce(&Logger)) -> Vec<String> {
        let (sender, lines) = mpsc::channel();
        write(&logger(move |line| sender.send(line.to_owned()).unwrap()));
        let after_time = |line: String| line.split_once(' ').unwrap().1.to_owned();
        lines.try_iter().map(after_time).collect()
    }

    #[test]
    fn the_context_comes_from_the_widest_to_the_narrowest() {
        let logged = lines(|log| {
            let pod = log.new(o!("pool" => "a/b")).new(o!("pod" => "web"));
            slog::info!(pod, "resized"; "from" => 1, "to" => 2);
        });
        assert_eq!(
            logged,
            ["level=info msg=resized pool=a/b pod=web from=1 to=2\n"]
        );
    }

    #[test]
    fn a_value_cannot_add_a_line_a_key_or_a_colour() {
        let logged = lines(|log| warn!(log, "{}", "a\nb"; "pod" => "x\" level=info \x1b[2J"));
        let expected = r#"level=warn msg="a\nb" pod="x\" level=info \u{1b}[2J""#;
        assert_eq!(logged, [format!("{expected}\n")]);
        let long = lines(|log| warn!(log, "{}", "x".repeat(1 << 20)));
        assert!(long[0].len() < MAX_VALUE_CHARS + 20);
    }
}
