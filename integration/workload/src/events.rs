//! One inotify instance, with all of its events.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::Result;

static INSTANCE: LazyLock<OwnedFd> = LazyLock::new(|| inotify::init(CreateFlags::CLOEXEC).unwrap());

/// Reads events until each of `awaited` has come. An event is `WATCH:KIND:NAME`, and the second of
/// a rename ends in `+`.
fn until(awaited: &[&str]) -> Result<Vec<String>> {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(&*INSTANCE, &mut buffer);
    let (mut seen, mut missing, mut cookie) = (Vec::new(), awaited.to_vec(), 0);
    while !missing.is_empty() || !events.is_buffer_empty() {
        let event = events.next()?;
        let kinds = Vec::from_iter(event.events().iter_names().map(|(name, _)| name));
        let name = event.file_name().unwrap_or_default().to_string_lossy();
        let is_pair = event.events().contains(ReadFlags::MOVED_TO) && event.cookie() == cookie;
        let text = format!("{}:{}:{name}", event.wd(), kinds.join("|"));
        missing.retain(|it| *it != text);
        seen.push(text + if is_pair { "+" } else { "" });
        if event.events().contains(ReadFlags::MOVED_FROM) {
            cookie = event.cookie();
        }
    }
    Ok(seen)
}

pub fn run(words: &[&str]) -> Result<String> {
    let reads = WatchFlags::ACCESS | WatchFlags::OPEN | WatchFlags::CLOSE_NOWRITE;
    Ok(match words {
        ["watch", path] => {
            inotify::add_watch(&*INSTANCE, *path, WatchFlags::ALL_EVENTS - reads)?.to_string()
        }
        ["unwatch", watch] => {
            inotify::remove_watch(&*INSTANCE, watch.parse()?).map(|()| String::new())?
        }
        ["until", awaited @ ..] => until(awaited)?.join(" "),
        ["count-until", awaited @ ..] => until(awaited)?.len().to_string(),
        ["size", path] => std::fs::metadata(path)?.len().to_string(),
        _ => return Err("no such command".into()),
    })
}
