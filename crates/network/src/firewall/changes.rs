//! Tells when a namespace's firewall may have changed.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::Events;

/// iptables-legacy announces no change, so it is polled this often.
const LEGACY_PERIOD: Duration = Duration::from_secs(2);

/// A descriptor that is readable after an event, and once in each [`LEGACY_PERIOD`].
pub struct Changes {
    all: Epoll,
    events: Vec<Events>,
    timer: TimerFd,
}

impl Changes {
    pub fn new(events: Vec<Events>) -> io::Result<Self> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        timer.set(
            Expiration::Interval(LEGACY_PERIOD.into()),
            TimerSetTimeFlags::empty(),
        )?;
        let all = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for fd in events.iter().map(AsFd::as_fd).chain([timer.as_fd()]) {
            all.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        Ok(Self { all, events, timer })
    }

    /// Makes the descriptor unreadable. Returns whether there has been an event since the last call.
    pub fn drain(&self) -> bool {
        let _ = self.timer.wait();
        self.events.iter().filter(|events| events.drain()).count() > 0
    }
}

impl AsRawFd for Changes {
    fn as_raw_fd(&self) -> RawFd {
        self.all.0.as_raw_fd()
    }
}
