//! The file server's program.

use std::os::fd::{FromRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use slog::error;
use squeezy_fileserver::{Budget, MAX_WATCHES, Requests, Tree, Watches, device, fail, sandbox};
use squeezy_logging::root;
use squeezy_util::share::Share;
use vhost::vhost_user::Listener;

#[derive(Parser)]
#[command(name = "squeezy-fileserver", version, about)]
struct Arguments {
    /// The listening socket, to which the VMM connects
    #[arg(long)]
    fd: RawFd,
    /// The share's root
    #[arg(long)]
    shared_dir: String,
    /// Which share it is
    #[arg(long, value_parser = share_by_tag)]
    share: Share,
    /// How long a thread looks for another request before it sleeps, in microseconds
    #[arg(long)]
    poll: u64,
}

fn share_by_tag(tag: &str) -> Result<Share, &'static str> {
    let found = Share::ALL.into_iter().find(|share| share.tag() == tag);
    found.ok_or("there is no such share")
}

/// Passes on the errors that the libraries log.
struct LibraryLog;

impl log::Log for LibraryLog {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        error!(root(), "file server: {}", record.args());
    }

    fn flush(&self) {}
}

fn serve(arguments: Arguments) -> Result<()> {
    // SAFETY: the supervisor passes this descriptor for the server alone.
    let listener = unsafe { Listener::from_raw_fd(arguments.fd) };
    let limit = virtiofsd::limits::setup_rlimit_nofile(None).map_err(anyhow::Error::msg)?;
    let inotify = squeezy_util::inotify::open_private().context("open an inotify instance")?;
    let most_watches = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches")?;
    let most_watches = MAX_WATCHES.min(most_watches.trim().parse()?);
    let (listener, mount_table) = sandbox::enter(arguments.shared_dir, arguments.share, listener)?;
    let tree = Tree::new("/", arguments.share, Budget::new(limit.try_into()?));
    let tree = Arc::new(tree.context("open the share")?);
    let watched = tree.clone();
    std::thread::spawn(move || {
        let Err(error) = watched.watch_exports(&mount_table);
        fail(format_args!("watch the exports: {error}"));
    });
    let watches = Watches::new(tree.clone(), inotify, most_watches);
    if arguments.share == Share::Volumes {
        let (aged, watches) = (tree.clone(), watches.clone());
        std::thread::spawn(move || aged.keep_aging());
        std::thread::spawn(move || {
            let Err(error) = watches.keep_reading();
            fail(format_args!("read inotify's events: {error}"));
        });
    }
    let poll = Duration::from_micros(arguments.poll);
    device::serve(listener, Requests::new(tree, watches), poll)
}

fn main() {
    let arguments = Arguments::parse();
    std::panic::set_hook(Box::new(|panic| fail(panic)));
    if log::set_logger(&LibraryLog).is_ok() {
        log::set_max_level(log::LevelFilter::Error);
    }
    match serve(arguments) {
        Ok(()) => std::process::exit(0),
        Err(error) => fail(error),
    }
}
