//! Which of a pod's emptyDirs are to be on scratch disks, by the config and by the pod's annotation.

use std::ffi::OsStr;
use std::path::Path;

use squeezy_config::{SCRATCH_DISK_ANNOTATION, ScratchDisk};
use squeezy_error::{Error, Result};

use crate::spec::{GuestSpec, kubelet};

pub struct Wishes<'a> {
    /// Whether the config wants a disk for each emptyDir that can have one.
    for_all: bool,
    named: Vec<&'a str>,
}

fn refusal(name: &str, why: &str) -> Error {
    let annotation = format!("the annotation {SCRATCH_DISK_ANNOTATION}");
    Error::Invalid(format!(
        "{annotation} names {:?}, {why}",
        format!("{name:.64}")
    ))
}

impl<'a> Wishes<'a> {
    /// Refuses an annotation whose names could get no disk in any container of the pod.
    pub fn new(setting: ScratchDisk, spec: &'a GuestSpec) -> Result<Self> {
        let list = spec.annotation(SCRATCH_DISK_ANNOTATION).into_iter();
        let named = list.flat_map(|list| list.split(',').map(str::trim));
        let named = Vec::from_iter(named.filter(|name| !name.is_empty()));
        let mounts = spec.oci().mounts().iter().flatten();
        let mut sources = mounts.filter_map(|mount| mount.source().as_ref());
        let all = named
            .first()
            .and_then(|_| sources.find_map(|it| kubelet::empty_dirs_beside(it)));
        for name in &named {
            let is_plain = Path::new(name).file_name() == Some(OsStr::new(name));
            let is_missing = all.as_ref().is_some_and(|all| !all.join(name).is_dir());
            if !spec.is_cri() || !is_plain || is_missing {
                return Err(refusal(name, "which is no emptyDir that the pod mounts"));
            }
            if setting == ScratchDisk::None {
                return Err(refusal(
                    name,
                    "but Squeezy's config has [vm] scratch_disk = \"none\"",
                ));
            }
        }
        let for_all = setting == ScratchDisk::All;
        Ok(Self { for_all, named })
    }

    fn name_of(&self, dir: &Path) -> Option<&str> {
        self.named.iter().copied().find(|name| dir.ends_with(name))
    }

    pub fn include(&self, dir: &Path) -> bool {
        self.for_all || self.name_of(dir).is_some()
    }

    /// Fails if the pod has named this emptyDir, which gets no disk for the reason `why`.
    pub fn go_without(&self, dir: &Path, why: &str) -> Result<()> {
        self.name_of(dir)
            .map_or(Ok(()), |name| Err(refusal(name, why)))
    }
}
