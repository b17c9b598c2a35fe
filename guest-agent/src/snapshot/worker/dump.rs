//! Dumps a container, which then runs on.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rust_criu::rust_criu_protobuf::rpc::Criu_req_type;
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};
use squeezy_util::fd_path;

use super::{MANIFEST, Manifest, add_mounts, enter_own_mounts, join_namespaces};
use crate::process::helper::Template;
use crate::snapshot::changes::Keeper;
use crate::snapshot::survey::{Kind, Survey, Target, open_in};
use crate::snapshot::{criu, opened, sockets};

#[derive(Serialize, Deserialize)]
pub struct Dump {
    pub target: Target,
    pub images: PathBuf,
    /// The survey from before the container started.
    pub start: Survey,
    /// The pipes of its standard streams, by descriptor, as `/proc` names them.
    pub pipes: BTreeMap<i32, String>,
    /// The volumes that another container may have written to.
    pub shared: Vec<PathBuf>,
}

impl Dump {
    pub fn run(self, program: &Path, template: &Template) -> Result<()> {
        let process = sockets::open_process(self.target.pid).context("find the container")?;
        let images = File::open(&self.images).context("open the images")?;
        let work = enter_own_mounts(template)?;
        join_namespaces(&process)?;
        let mut options = criu::options(&images, &work);
        options.set_pid(self.target.pid.cast_signed());
        options.set_leave_running(true);
        add_mounts(&mut options, &self.target, |point, name| (point, name))?;
        criu::call(
            program,
            Criu_req_type::DUMP,
            options,
            &work,
            |stage| match stage.script() {
                "post-dump" => self.finish(),
                _ => Ok(()),
            },
        )
    }

    /// Checks and saves what CRIU does not, while the container is still stopped.
    fn finish(&self) -> Result<()> {
        let refuse = |cause: String| Err(Error::Refused(cause));
        let pids = self.target.cgroup.pids()?;
        if let Some(cause) = sockets::inspect(&pids).obstacle {
            return refuse(cause);
        }
        for kind in ["msg", "sem", "shm"] {
            let table = fs::read_to_string(format!("/proc/sysvipc/{kind}"));
            if table.context("list IPC objects")?.lines().count() > 1 {
                return refuse("its pod uses System V IPC".into());
            }
        }
        if sockets::has_multicast().context("list multicast groups")? {
            return refuse("its pod has joined a multicast group".into());
        }
        let (now, root) = (self.target.survey()?, self.target.root()?);
        if now.facts != self.start.facts {
            return refuse("its limits or its mounts have changed since it started".into());
        }
        let (mut keeper, mut changes) = (Keeper::new(&self.images), Vec::new());
        for (point, (kind, new)) in &now.places {
            let doing = format!("save what it wrote at {point:?}");
            let old = match self.start.places.get(point) {
                Some((_, old)) if old == new => continue,
                Some((_, old)) if *kind == Kind::Scratch && !self.is_shared(&root, point) => old,
                _ => {
                    return refuse(format!(
                        "the files at {point:?} have changed since it started"
                    ));
                }
            };
            let top = match point == "/" {
                true => File::open(&self.target.upper),
                false => open_in(&root, point),
            };
            let made = top.and_then(|top| keeper.changes(&top, old, new));
            changes.push((point.clone(), made.context(&doing)?));
        }
        let manifest = Manifest {
            pipes: self.pipes.clone(),
            opened: opened::list(&pids).context("list its open files")?,
            changes,
        };
        let json = serde_json::to_vec(&manifest).context("list its files")?;
        fs::write(self.images.join(MANIFEST), json).context("list its files")
    }

    fn is_shared(&self, root: &File, point: &Path) -> bool {
        let resolve = |path| {
            open_in(root, path)
                .and_then(|top| fs::read_link(fd_path(&top)))
                .ok()
        };
        self.shared
            .iter()
            .any(|path| resolve(path) == resolve(point))
    }
}
