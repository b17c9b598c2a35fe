//! The users that a container's processes can be. The guest says who is calling, and may lie.

use std::collections::BTreeSet;

use oci_spec::runtime::{Capability, Process};
use squeezy_payer::User;
use squeezy_protocol::agent::Dial;

use crate::spec::users::IdMaps;

/// The most supplementary groups that a caller may have.
const MAX_GROUPS: usize = 4096;

/// What one of the container's first processes or execs, and its descendants, can become. The ids
/// are those inside the container, and `None` means any.
#[derive(PartialEq)]
struct Grant {
    uid: Option<u32>,
    gids: Option<BTreeSet<u32>>,
    overrides_permissions: bool,
}

pub struct Callers {
    /// The maps of the container's user namespace.
    maps: Option<IdMaps>,
    grants: Vec<Grant>,
}

impl Grant {
    fn of(process: &Process) -> Self {
        let (user, capabilities) = (process.user(), process.capabilities().as_ref());
        // Any other process keeps only its ambient capabilities across an exec.
        let may_gain = user.uid() == 0 || process.no_new_privileges() != Some(true);
        let set = capabilities.and_then(|all| match may_gain {
            true => all.bounding().as_ref(),
            false => all.ambient().as_ref(),
        });
        let has = |capability| set.is_some_and(|set| set.contains(&capability));
        let gids = user.additional_gids().iter().flatten().copied();
        Self {
            uid: Some(user.uid()).filter(|_| !has(Capability::Setuid)),
            gids: (!has(Capability::Setgid)).then(|| gids.chain([user.gid()]).collect()),
            overrides_permissions: has(Capability::DacOverride),
        }
    }
}

impl Callers {
    pub fn new(maps: Option<IdMaps>) -> Self {
        let grants = Vec::new();
        Self { maps, grants }
    }

    pub fn add(&mut self, process: &Process) {
        let grant = Grant::of(process);
        if !self.grants.contains(&grant) {
            self.grants.push(grant);
        }
    }

    /// The user to connect as, unless no process of the container can have the caller's ids.
    pub fn admit(&self, dial: &Dial) -> Option<User> {
        let maps = self.maps.as_ref();
        let gids = dial.groups.iter().chain([&dial.gid]);
        let gids = gids.map(|gid| maps.map_or(Some(*gid), |maps| maps.gid_inside(*gid)));
        let gids = gids.collect::<Option<BTreeSet<u32>>>()?;
        let uid = maps.map_or(Some(dial.uid), |maps| maps.uid_inside(dial.uid))?;
        // -1 is no id, and tells the kernel to keep root's.
        if dial.groups.len() > MAX_GROUPS || uid == u32::MAX || gids.contains(&u32::MAX) {
            return None;
        }
        let fitting = self.grants.iter().filter(|grant| {
            grant.uid.is_none_or(|only| only == uid)
                && (grant.gids.as_ref()).is_none_or(|only| gids.is_subset(only))
        });
        let overrides = fitting.map(|grant| grant.overrides_permissions).max()?;
        Some(User {
            uid: dial.uid,
            gid: dial.gid,
            groups: dial.groups.clone(),
            // In a user namespace, the capability does not cover the host's files.
            overrides_permissions: overrides && dial.uid == 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn admits(process: serde_json::Value, maps: Option<IdMaps>, uid: u32, groups: &[u32]) -> bool {
        let mut callers = Callers::new(maps);
        callers.add(&serde_json::from_value(process).unwrap());
        let dial = Dial {
            uid,
            gid: groups[0],
            groups: groups[1..].into(),
            ..Default::default()
        };
        callers.admit(&dial).is_some()
    }

    fn process(uid: u32, no_new_privileges: bool) -> serde_json::Value {
        json!({
            "cwd": "/", "user": {"uid": uid, "gid": 7, "additionalGids": [8]},
            "noNewPrivileges": no_new_privileges,
            "capabilities": {"bounding": ["CAP_SETUID", "CAP_SETGID"]},
        })
    }

    #[test]
    fn a_container_that_cannot_change_its_ids_is_only_its_own_user() {
        assert!(admits(process(5, true), None, 5, &[7, 8]));
        assert!(!admits(process(5, true), None, 0, &[7]));
        assert!(!admits(process(5, true), None, 5, &[7, 0]));
        assert!(admits(process(5, false), None, 0, &[0]));
        assert!(admits(process(0, true), None, 999, &[999]));
        assert!(!admits(process(0, true), None, u32::MAX, &[0]));
    }

    #[test]
    fn a_user_namespace_has_only_its_own_ids() {
        let maps = || IdMaps::parse("0:1000:10", "0:2000:10");
        assert!(admits(process(0, true), maps(), 1009, &[2000]));
        assert!(!admits(process(0, true), maps(), 0, &[2000]));
        assert!(!admits(process(0, true), maps(), 1000, &[2010]));
    }
}
