//! A container's bundle in the guest: a directory with its spec, and its root mounted there.
//!
//! Everything here blocks, for as long as the host takes to serve the container's files.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use oci_spec::runtime::Spec;
use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::{CreateRequest, Submount, Volume};
use squeezy_protocol::guest;

use super::disk::Disk;
use super::id_maps::Mapper;
use super::volume::Staged;
use super::{rootfs, shares, sockets, sub_path};
use crate::process::helper::{self, Bind};
use crate::sys::users;

pub struct Bundle {
    pub path: PathBuf,
    mounts: Mutex<Mounts>,
    /// The volumes that may have sockets of the host's.
    with_sockets: Mutex<Vec<Volume>>,
}

/// What a bundle has mounted, besides the root.
#[derive(Default)]
struct Mounts {
    /// The staged volumes, by the index of the spec's mount that binds each.
    staged: HashMap<u32, Staged>,
    /// The id-mapped copies of bind mounts' sources, until the container has its own.
    mapped: Vec<Staged>,
    /// The indices of the volumes whose submounts follow the host's.
    following: Vec<u32>,
    disks: Vec<Arc<Disk>>,
    /// The root of each of the pod's tmpfs mounts and disks, by the index of a mount that uses it.
    pods_volumes: HashMap<u32, String>,
    /// The root's upper directory, until a snapshot's survey takes it.
    upper: Option<fs::File>,
}

impl Bundle {
    pub fn of(container: u64) -> Self {
        Self {
            path: format!("/run/containers/{container}").into(),
            mounts: Mutex::default(),
            with_sockets: Mutex::default(),
        }
    }

    fn mount_point(&self, mount: u32) -> String {
        format!("{}/volume-{mount}", self.path.display())
    }

    fn root(&self) -> String {
        format!("{}/rootfs", self.path.display())
    }

    /// Mounts the root and all that the spec will bind, and points the spec at their places in the
    /// bundle. Returns what the helper must put in those places.
    pub fn mount(&self, spec: &mut Spec, request: &CreateRequest) -> Result<Vec<Bind>> {
        let (root, mounts) = (self.root(), &mut *self.mounts.lock());
        let mut mapper = Mapper::default();
        let disk = rootfs::mount(&request.rootfs, &root, &mut mapper, |upper| {
            let opened = request.is_surveyed.then(|| fs::File::open(upper));
            mounts.upper = opened.transpose().context("open the upper directory")?;
            Ok(())
        })?;
        mounts.disks.extend(disk);
        for tmpfs in &request.tmpfs {
            let top = guest::pod_tmpfs(request.pod, tmpfs.number);
            if !tmpfs.sub_path.is_empty() {
                let part = sub_path::copy(&top, &tmpfs.sub_path)?;
                let staged = Staged::attach(&part, self.mount_point(tmpfs.mount))?;
                mounts.staged.insert(tmpfs.mount, staged);
            }
            mounts.pods_volumes.insert(tmpfs.mount, top);
        }
        for volume in &request.volumes {
            self.stage(volume, mounts)?;
            (self.with_sockets.lock()).extend(volume.may_have_sockets.then(|| volume.clone()));
        }
        let mut binds = vec![Bind {
            source: root.as_str().into(),
            target: root.as_str().into(),
        }];
        for (index, mount) in (0..).zip(spec.mounts_mut().iter_mut().flatten()) {
            let target = PathBuf::from(self.mount_point(index));
            let mut source = match mount.source() {
                _ if mounts.staged.contains_key(&index) => target.clone(),
                Some(source) if mount.typ().as_deref() == Some("bind") => source.clone(),
                _ => continue,
            };
            if let Some(wanted) = request.mapped_mounts.get(&index) {
                let copy =
                    mapper.copy(&source.to_string_lossy(), &wanted.maps, wanted.is_recursive);
                let copy = copy.context(format_args!("the mount at {:?}", mount.destination()))?;
                let staged = Staged::attach(&copy, self.mount_point(index) + "-mapped")?;
                source = mounts.mapped.push_mut(staged).path.as_str().into();
            }
            mount.set_source(Some(target.clone()));
            binds.push(Bind { source, target });
        }
        let spec_root = spec.root_mut().get_or_insert_default();
        spec_root.set_path(root.as_str().into());
        // CRIU needs this directory for its `pivot_root`, unless it can make one.
        if request.is_surveyed && spec_root.readonly() == Some(true) {
            let _ = rootfs::make_dir(&root, "/tmp".as_ref(), None);
        }

        let process = spec.process().as_ref();
        let process = process.ok_or_else(|| Error::Invalid("the spec has no process".into()))?;
        // runc makes a missing working directory, and libcontainer does not.
        let owner = request.users.as_ref().and_then(users::root_of);
        let made = rootfs::make_dir(&root, process.cwd(), owner);
        let doing = format!("make the working directory {}", process.cwd().display());
        made.context(doing).map(|()| binds)
    }

    /// Stages a volume for the container to bind. A single export needs no mount in the bundle.
    fn stage(&self, volume: &Volume, mounts: &mut Mounts) -> Result<()> {
        let top = if let Some(disk) = volume.disk.as_ref() {
            let disk = Disk::of_volume(disk)?;
            let part = sub_path::copy(&disk.files(), &volume.sub_path);
            mounts.pods_volumes.insert(volume.mount, disk.files());
            mounts.disks.push(disk);
            part?
        } else if volume.follows_host || !volume.submounts.is_empty() {
            shares::copy(&volume.source)?
        } else {
            return shares::automount(&volume.source);
        };
        let mut staged = Staged::attach(&top, self.mount_point(volume.mount))?;
        if volume.follows_host {
            staged.share()?;
            mounts.following.push(volume.mount);
        }
        staged.set_submounts(&volume.submounts)?;
        mounts.staged.insert(volume.mount, staged);
        Ok(())
    }

    /// The root of the pod's tmpfs or disk that a mount binds.
    pub fn pods_volume(&self, mount: u32) -> Result<String> {
        let top = self.mounts.lock().pods_volumes.get(&mount).cloned();
        top.ok_or_else(|| Error::NotFound(format!("no volume {mount}")))
    }

    pub fn take_upper(&self) -> Result<fs::File> {
        let upper = self.mounts.lock().upper.take();
        upper.ok_or_else(|| Error::NotFound("the root has no upper directory".into()))
    }

    /// The index of the volume that has a socket file, and the file's path in it.
    pub fn find_socket(&self, file: &fs::File) -> Result<(u32, PathBuf)> {
        let volumes = self.with_sockets.lock().clone();
        let found = (volumes.iter()).find_map(|it| Some((it.mount, sockets::find(it, file)?)));
        found.ok_or_else(|| Error::NotFound("the socket is in no volume".into()))
    }

    /// Changes the mounts below a volume that follows the host's.
    pub fn set_submounts(&self, mount: u32, wanted: &[Submount]) -> Result<()> {
        if let Some(volume) = self
            .with_sockets
            .lock()
            .iter_mut()
            .find(|it| it.mount == mount)
        {
            volume.submounts = wanted.into();
        }
        match self.mounts.lock().staged.get_mut(&mount) {
            Some(staged) => staged.set_submounts(wanted),
            None => Err(Error::NotFound(format!("no volume {mount}"))),
        }
    }

    /// Unmounts the root and the volumes that will not change. The container keeps its own mounts.
    pub fn release(&self) -> Result<()> {
        let mounts = &mut *self.mounts.lock();
        mounts.mapped.drain(..).try_for_each(Staged::drop_copy)?;
        (mounts.staged).retain(|mount, _| mounts.following.contains(mount));
        shares::detach(&self.root())
    }

    /// libcontainer leaves a socket behind for each exec, and a probe is an exec every few seconds.
    pub fn remove_exec_sockets(&self) -> Result<()> {
        let doing = "remove an exec's socket";
        let entries = fs::read_dir(helper::state_dir(&self.path)).context(doing)?;
        for entry in entries.flatten() {
            if entry.file_name().to_string_lossy().starts_with("tenant-") {
                fs::remove_file(entry.path()).context(doing)?;
            }
        }
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        shares::detach(&self.root())?;
        // A concurrent removal holds this lock until its disks are written to the host.
        let mut mounts = self.mounts.lock();
        *mounts = Mounts::default();
        if !self.path.try_exists().context("find the bundle")? {
            return Ok(());
        }
        let entries = fs::read_dir(&self.path).context("list the bundle")?;
        // A mount point that is still in use fails here, before `remove_dir_all` can enter it.
        for entry in entries.flatten() {
            let (name, path) = (entry.file_name(), entry.path());
            if [&b"rootfs"[..], b"volume-"]
                .iter()
                .any(|it| name.as_encoded_bytes().starts_with(it))
            {
                let removed = fs::remove_dir(&path).or_else(|_| fs::remove_file(&path));
                removed.context("remove a mount point")?;
            }
        }
        fs::remove_dir_all(&self.path).context("remove the bundle")
    }
}
