//! A container's root. Mounting the overlay here, not on the host, caches each layer once.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::CWD;
use rustix::mount::{MountAttrFlags, MoveMountFlags, move_mount};
use rustix::thread::{CapabilitiesSecureBits, set_capabilities_secure_bits};
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::Rootfs;
use squeezy_util::mounts::{Change, new_mount, set_attributes};
use squeezy_util::on_a_thread;

use super::disk::Disk;
use super::id_maps::Mapper;
use super::volume::Staged;
use super::{shares, volume};

const FEATURES: [(&str, &str); 4] = [
    // These would put in an upper directory what the host's overlay does not expect.
    ("index", "off"),
    ("metacopy", "off"),
    ("redirect_dir", "off"),
    // Each layer is a separate file system here. With this option the root still has one device
    // number, and inode numbers about as small as the host's.
    ("xino", "dense"),
];

/// The top layer of a root that cannot be written, with the mount point that the image may lack.
const BARE_LAYER: &str = "/run/bare";

/// Mounts the root. Returns its scratch disk, if it has one. `with_upper` gets the path of the upper
/// directory, which is hidden afterwards.
pub fn mount(
    rootfs: &Rootfs,
    target: &str,
    mapper: &mut Mapper,
    with_upper: impl FnOnce(&str) -> Result<()>,
) -> Result<Option<Arc<Disk>>> {
    fs::create_dir_all(target).context("make the root's mount point")?;
    for layer in &rootfs.lower {
        shares::automount(layer)?;
    }
    // An overlay takes only mounts that are attached, and then keeps copies of its own.
    let (mut lower, mut mapped) = (rootfs.lower.clone(), Vec::new());
    for maps in rootfs.id_maps.iter() {
        for (index, layer) in lower.iter_mut().enumerate() {
            let copy = mapper.copy(layer, maps, false)?;
            *layer = format!("{target}-layer-{index}");
            mapped.push(Staged::attach(&copy, layer.clone())?);
        }
    }
    let overlay = |upper: String, work: String| {
        with_upper(&upper)?;
        mount_overlay(&lower, &[("upperdir", &upper), ("workdir", &work)], target)
    };
    if let Some(disk) = rootfs.disk.as_ref() {
        let disk = Disk::of_root(disk)?;
        overlay(disk.files(), disk.work_dir()?)?;
        return disk.hide().map(|()| Some(disk));
    }
    match lower.as_slice() {
        layers if rootfs.is_bare => {
            fs::create_dir_all(format!("{BARE_LAYER}/dev")).context("make a mount point")?;
            mount_overlay(&[&[BARE_LAYER.into()], layers].concat(), &[], target)?;
        }
        [only] if rootfs.scratch.is_empty() => {
            let (root, doing) = (shares::copy(only)?, "bind the root filesystem");
            set_attributes(&root, Change::Set(rootfs.restrictions)).context(doing)?;
            let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
            move_mount(&root, "", CWD, target, flags).context(doing)?;
            for submount in &rootfs.submounts {
                volume::mount_below(target, submount)?;
            }
        }
        _ if rootfs.scratch.is_empty() => {
            return Err(Error::Invalid("layers need an upper".into()));
        }
        _ => {
            shares::automount(&rootfs.scratch)?;
            let inside = |name| format!("{}/{name}", rootfs.scratch);
            overlay(inside(&rootfs.upper), inside(&rootfs.work))?;
            // Now the cache of what the container writes lasts only as long as the overlay.
            shares::detach(&rootfs.scratch)?;
        }
    }
    Ok(None)
}

fn mount_overlay(lower: &[String], writable: &[(&str, &str)], target: &str) -> Result<()> {
    let layers = lower.iter().map(|layer| ("lowerdir+", layer.as_str()));
    let options = layers
        .chain([("source", "overlay")])
        .chain(writable.iter().copied());
    let mount = new_mount("overlay", options.chain(FEATURES), MountAttrFlags::empty());
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
    (mount.and_then(|mount| move_mount(&mount, "", CWD, target, flags)))
        .context("mount the root overlay")
}

/// Makes a directory and its parents within a root. New ones belong to `owner`, or else to root.
pub fn make_dir(root: &str, path: &Path, owner: Option<(u32, u32)>) -> io::Result<()> {
    let make = || {
        let made = pathrs::Root::open(root)
            .and_then(|root| root.mkdir_all(path, &Permissions::from_mode(0o755)));
        made.map(drop).map_err(io::Error::other)
    };
    let Some((uid, gid)) = owner else {
        return make();
    };
    on_a_thread(|| {
        set_capabilities_secure_bits(CapabilitiesSecureBits::NO_SETUID_FIXUP)?;
        nix::unistd::setfsuid(uid.into());
        nix::unistd::setfsgid(gid.into());
        make()
    })
}
