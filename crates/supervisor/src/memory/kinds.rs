//! Splits a guest's resident memory into kinds, using the guest's own figures.

use squeezy_api::wire::MemoryKinds;
use squeezy_protocol::agent::MemoryResponse;
use squeezy_util::Size;

/// `ram` is the guest's total RAM. The parts add up to `resident`, even if the guest lies.
pub fn split(guest: &MemoryResponse, ram: Size, resident: Size) -> MemoryKinds {
    let in_use = (ram - Size::new(guest.free)).min(resident);
    let anonymous = Size::new(guest.anonymous).min(in_use);
    let cache = Size::new(guest.cache).min(in_use - anonymous);
    MemoryKinds {
        anonymous: anonymous.bytes(),
        cache: cache.bytes(),
        kernel: (in_use - anonymous - cache).bytes(),
        free: (resident - in_use).bytes(),
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_add_up_even_if_the_guest_lies() {
        let parts = |anonymous: u64, cache: u64, free: u64| {
            let guest = MemoryResponse {
                anonymous,
                cache,
                free,
                ..Default::default()
            };
            let kinds = split(&guest, Size::new(1000), Size::new(100));
            [kinds.anonymous, kinds.cache, kinds.kernel, kinds.free]
        };
        assert_eq!(parts(10, 20, 920), [10, 20, 50, 20]);
        assert_eq!(parts(u64::MAX, u64::MAX, 0), [100, 0, 0, 0]);
        assert_eq!(parts(10, 20, u64::MAX), [0, 0, 0, 100]);
    }
}
