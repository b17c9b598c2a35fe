//! The protocol between a shim and a payer or a dialer.

use std::ffi::CStr;
use std::time::{Duration, SystemTime};

use squeezy_util::Size;

/// With this as `argv[0]`, the program is a container's stand-in, and only waits for input to end.
pub const STAND_IN: &CStr = c"squeezy-task";

/// With this as `argv[0]`, the program is a dialer, and the other arguments are its [`User`]. Each
/// request on its standard input passes a socket and a socket file. The answer is the error number
/// of connecting the one to the other, as a big-endian `i32`.
pub const DIALER: &CStr = c"squeezy-dialer";

/// The credentials with which a dialer connects.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    /// Whether it has `CAP_DAC_OVERRIDE`. It has no other capability.
    pub overrides_permissions: bool,
}

impl User {
    pub fn to_arguments(&self) -> impl Iterator<Item = String> {
        let first = [self.overrides_permissions.into(), self.uid, self.gid];
        (first.into_iter().chain(self.groups.clone())).map(|number| number.to_string())
    }

    pub fn from_arguments(arguments: impl Iterator<Item = String>) -> Option<Self> {
        let mut numbers = arguments.map(|text| text.parse::<u32>().ok());
        Some(Self {
            overrides_permissions: numbers.next()?? == 1,
            uid: numbers.next()??,
            gid: numbers.next()??,
            groups: numbers.collect::<Option<_>>()?,
        })
    }
}

/// A request to allocate a range of the file that backs the guest's partitions.
pub struct Order {
    pub offset: u64,
    pub size: u64,
    /// After this time the guest may have unplugged the range, and new pages would never be freed.
    pub deadline_unix_nanos: u64,
    /// Whether the pages count towards the payer's own RSS, and not only towards the pod's cgroup.
    pub is_own: bool,
}

/// An order as it is sent. The answer is one byte.
pub type Encoded = [[u8; 8]; 4];

impl Order {
    pub fn encode(&self) -> Encoded {
        let is_own = self.is_own.into();
        [self.offset, self.size, self.deadline_unix_nanos, is_own].map(u64::to_ne_bytes)
    }

    pub fn decode(encoded: Encoded) -> Self {
        let [offset, size, deadline_unix_nanos, is_own] = encoded.map(u64::from_ne_bytes);
        Self {
            offset,
            size,
            deadline_unix_nanos,
            is_own: is_own != 0,
        }
    }

    /// The offsets of the order's whole blocks within a file of `len` bytes. The range comes from
    /// the guest, and is not trusted.
    pub fn blocks(&self, len: u64) -> impl Iterator<Item = u64> {
        let block = Size::BLOCK.bytes();
        let end = self.offset.saturating_add(self.size).min(len);
        (self.offset.div_ceil(block)..end / block).map(move |index| index * block)
    }

    pub fn is_late(&self) -> bool {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        now > Duration::from_nanos(self.deadline_unix_nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_covers_only_whole_blocks_of_the_file() {
        let blocks = |offset, size| {
            let order = Order {
                offset,
                size,
                deadline_unix_nanos: 0,
                is_own: true,
            };
            Vec::from_iter(
                Order::decode(order.encode())
                    .blocks(8 << 20)
                    .map(|at| at >> 20),
            )
        };
        assert_eq!(blocks(2 << 20, 4 << 20), [2, 4]);
        assert_eq!(blocks(1, u64::MAX), [2, 4, 6]);
        assert!(blocks(u64::MAX, u64::MAX).is_empty());
    }
}
