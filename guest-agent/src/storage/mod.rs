//! Containers' files in the guest: roots, volumes and scratch disks.

pub mod bundle;
mod disk;
pub mod env_files;
mod id_maps;
pub mod loop_slot;
mod rootfs;
pub mod shares;
mod sockets;
mod sub_path;
mod volume;
