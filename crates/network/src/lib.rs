//! Carries each interface of a pod into its VM, as a tagged channel on one virtio-net trunk.
//!
//! ```text
//!  host: the pod's namespace   the VM's namespace │ guest: the agent's   the pod's namespace
//!  CNI ─ eth0 ⇄ lo-vm2 ──────────── ch7 ⇄ tap ════╪════ trunk ⇄ ch7 ────────── eth0
//!            BPF           veth        BPF        │          BPF      veth
//! ```
//!
//! The VLAN tag is pushed and popped outside the pod's namespace, so a pod cannot choose it.
//! Channels are never bridged: a frame for another pod goes out to CNI's network, and back.
//!
//! Everything here blocks, for as long as a netlink request takes.

mod bpf;
mod catch_all;
mod events;
mod firewall;
mod namespace;
mod netlink;
mod resolver;
mod settings;
mod splice;
mod trunk;

pub use bpf::hold_connections;
pub use catch_all::CatchAll;
pub use events::Events;
pub use firewall::{Firewall, Obstacle, Ruleset, Unread};
pub use namespace::Namespace;
pub use netlink::Netlink;
pub use resolver::{RESOLVER, Replies, Stub};
pub use settings::{Interface, Settings, Topology};
pub use splice::Splice;
pub use trunk::{Channel, Tag, Trunk};
