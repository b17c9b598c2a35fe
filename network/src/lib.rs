//! Carries each interface of a pod into its VM, as a tagged channel on one virtio-net trunk.
//!
//! ```text
//!  host: the pod's namespace   the VM's namespace │ guest: the agent's   the pod's namespace
//!  CNI ─ eth0 ⇄ lo-vm2 ──────────── ch7 ⇄ tap ════╪════ trunk ⇄ ch7 ────────── eth0
//!            BPF           veth        BPF        │          BPF      veth
//! ```
//!
//! The tag is put on and taken off outside the pod's namespace, so a pod cannot choose it. And
//! channels never meet: a frame for the next pod goes out to CNI's network, and back.
//!
//! Everything here blocks, for as long as a netlink request takes.

mod bpf;
mod catch_all;
mod firewall;
mod link_events;
mod namespace;
mod netlink;
mod resolver;
mod settings;
mod splice;
mod trunk;

use std::fmt::Display;
use std::io;

pub use catch_all::CatchAll;
pub use firewall::Firewall;
pub use link_events::LinkEvents;
pub use namespace::{Namespace, on_a_thread};
pub use netlink::Netlink;
pub use resolver::{RESOLVER, Replies, Stub};
pub use settings::{Interface, Outline, Settings};
pub use splice::Splice;
pub use trunk::{Channel, Tag, Trunk};

trait Context<T> {
    fn context(self, doing: impl Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> io::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            io::Error::new(error.kind(), format!("{doing}: {error}"))
        })
    }
}

/// Takes an error of this kind for success.
fn tolerate(kind: io::ErrorKind, result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == kind => Ok(()),
        result => result,
    }
}
