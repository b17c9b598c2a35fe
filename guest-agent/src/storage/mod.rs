//! Containers' files in the guest: roots, volumes, scratch disks, and copies of ConfigMaps.

pub mod bundle;
pub mod copier;
mod disk;
pub mod env_files;
mod mirror;
mod rootfs;
pub mod shares;
mod sub_path;
mod volume;
