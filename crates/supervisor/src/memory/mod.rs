//! The VM's memory: the files behind it, how much each container is granted, and the cap that the
//! host puts on all of it.

mod backing;
mod cap;
mod kinds;
mod ledger;
mod shortage;
pub mod sleep_disk;

pub use backing::{Backing, GuestMemory, region_size, resident};
pub use cap::{Cap, ROOM_FOR_A_CONTAINER, ROOM_FOR_A_VM, require_room};
pub use kinds::split;
pub use ledger::{Containers, Ledger};
pub use shortage::{HostMemory, Shortage};
