//! When the host is short of memory, and how much a VM is then asked to give up.

use std::time::{Duration, Instant};

use procfs::{Current, Meminfo};
use squeezy_error::{Context, Result};
use squeezy_util::Size;

/// The host is short if less than this, or less than a twentieth of its memory, is available.
const LEAST_AVAILABLE: Size = Size::mib(256);
/// A VM is asked again at once if the host has lost this much more.
const WORSE: Size = Size::mib(32);
/// How much memory a busy host may fill in a second.
const FILL_RATE: Size = Size::mib(4 << 10);
/// The least and the most time between two readings of the host's memory.
const SHORTEST_POLL: Duration = Duration::from_millis(500);
const LONGEST_POLL: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(32);

#[derive(Clone, Copy)]
pub struct HostMemory {
    pub total: Size,
    pub available: Size,
}

impl HostMemory {
    pub fn read() -> Result<Self> {
        let doing = "read /proc/meminfo";
        let info = Meminfo::current().context(doing)?;
        let available = info.mem_available.ok_or("no MemAvailable").context(doing)?;
        Ok(Self {
            total: Size::new(info.mem_total),
            available: Size::new(available),
        })
    }

    /// The threshold of available memory below which the host is short.
    fn threshold(self) -> Size {
        LEAST_AVAILABLE.max(Size::new(self.total.bytes() / 20))
    }

    pub fn is_short(self) -> bool {
        self.available < self.threshold()
    }

    /// How much more may be used before the host is short.
    pub fn spare(self) -> Size {
        self.available - self.threshold()
    }

    /// When to read the host's memory again: the soonest that it is likely to be short.
    pub fn next_poll(self) -> Duration {
        let millis = self.spare().bytes() / (FILL_RATE.bytes() / 1000);
        Duration::from_millis(millis).clamp(SHORTEST_POLL, LONGEST_POLL)
    }

    /// How much must be freed to end a shortage. The target is twice the threshold, for hysteresis.
    fn deficit(self) -> Size {
        self.threshold() + self.threshold() - self.available
    }

    /// How much cache each of `vms` VMs drops before it checks the host again. All the VMs may be
    /// dropping cache at once.
    pub fn share_of_deficit(self, vms: usize) -> Size {
        Size::new(self.deficit().bytes() / vms.max(1) as u64).round_up(Size::BLOCK)
    }
}

/// The latest request to drop cache in the current shortage.
struct Asked {
    at: Instant,
    available: Size,
    pause: Duration,
}

/// Exponential backoff for requests to drop cache, while a shortage gets no worse. Each request
/// would drop the cache that the VM's programs have just read back.
#[derive(Default)]
pub struct Shortage(Option<Asked>);

impl Shortage {
    /// The most cache to ask for now, if any.
    pub fn wanted(&mut self, host: HostMemory, now: Instant) -> Option<Size> {
        if !host.is_short() {
            self.0 = None;
            return None;
        }
        let pause = match &self.0 {
            Some(last) if last.available - host.available >= WORSE => FIRST_PAUSE,
            Some(last) if now < last.at + last.pause => return None,
            Some(last) => (2 * last.pause).min(LONGEST_PAUSE),
            None => FIRST_PAUSE,
        };
        let (at, available) = (now, host.available);
        self.0 = Some(Asked {
            at,
            available,
            pause,
        });
        Some(host.deficit())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How much VMs with so much cache drop in all, if they always look at the host at the same moment.
    fn dropped(mut caches: Vec<Size>) -> Size {
        let (total, start) = (Size::mib(20_000), Size::mib(500));
        let (mut available, vms) = (start, caches.len());
        loop {
            let (share, before) = (
                HostMemory { total, available }.share_of_deficit(vms),
                available,
            );
            for cache in &mut caches {
                available = available + share.min(*cache);
                *cache = *cache - share;
            }
            if available == before {
                return available - start;
            }
        }
    }

    #[test]
    fn fifty_vms_cure_a_shortage_once_whichever_have_the_cache() {
        for holders in [1, 7, 50] {
            let caches = (0..50).map(|vm| Size::mib(if vm < holders { 4000 } else { 0 }));
            let dropped = dropped(caches.collect());
            assert!((Size::mib(1500)..=Size::mib(1600)).contains(&dropped));
        }
    }

    #[test]
    fn a_host_is_read_more_often_as_it_fills() {
        let millis = |available| {
            let (total, available) = (Size::mib(100_000), Size::mib(available));
            HostMemory { total, available }.next_poll().as_millis()
        };
        assert_eq!(
            [0, 5000, 13_192, 90_000].map(millis),
            [500, 500, 2000, 10_000]
        );
    }

    #[test]
    fn a_lasting_shortage_asks_ever_less_often_and_a_worse_one_at_once() {
        let (mut shortage, start) = (Shortage::default(), Instant::now());
        let mut ask = |second, available| {
            let (total, available) = (Size::mib(20_000), Size::mib(available));
            let now = start + Duration::from_secs(second);
            shortage.wanted(HostMemory { total, available }, now)
        };
        assert_eq!(ask(0, 1000), None);
        let asked: Vec<_> = (1..100).filter(|at| ask(*at, 900).is_some()).collect();
        assert_eq!(asked, [1, 2, 4, 8, 16, 32, 64, 96]);
        assert_eq!(ask(100, 800), Some(Size::mib(1200)));
        assert_eq!(ask(100, 1000), None);
        assert_eq!(ask(100, 999), Some(Size::mib(1001)));
    }
}
