//! The id maps of a user namespace or of a mount.

use oci_spec::runtime::{LinuxIdMapping, LinuxIdMappingBuilder, Mount, Spec};
use squeezy_error::{Error, Result};
use squeezy_protocol::agent;

use super::has_option;

#[derive(Clone, Debug, PartialEq)]
pub struct IdMaps {
    uids: Vec<LinuxIdMapping>,
    gids: Vec<LinuxIdMapping>,
}

fn inside(map: &[LinuxIdMapping], id: u32) -> Option<u32> {
    map.iter().find_map(|range| {
        let offset = id.checked_sub(range.host_id());
        (range.container_id()).checked_add(offset.filter(|offset| *offset < range.size())?)
    })
}

fn parse_range(text: &str) -> Option<LinuxIdMapping> {
    let numbers = text.split(':').map(|number| number.parse().ok());
    let [inside, host, size]: [u32; 3] = numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    let range = LinuxIdMappingBuilder::default().container_id(inside);
    range.host_id(host).size(size).build().ok()
}

impl IdMaps {
    /// `field` names the maps' place in the spec, for the error if there is only one.
    fn new(
        uids: &Option<Vec<LinuxIdMapping>>,
        gids: &Option<Vec<LinuxIdMapping>>,
        field: &str,
    ) -> Result<Option<Self>> {
        let [uids, gids] = [uids, gids].map(|map| map.clone().unwrap_or_default());
        if uids.is_empty() != gids.is_empty() {
            let cause = format!("{field} needs both uidMappings and gidMappings, or neither");
            return Err(Error::Invalid(cause));
        }
        Ok((!uids.is_empty()).then_some(Self { uids, gids }))
    }

    /// The maps of a spec's user namespace.
    pub fn of(spec: &Spec) -> Result<Option<Self>> {
        let Some(linux) = spec.linux() else {
            return Ok(None);
        };
        let maps = Self::new(linux.uid_mappings(), linux.gid_mappings(), "linux")?;
        let has_root = |map: &[LinuxIdMapping]| map.iter().any(|it| it.container_id() == 0);
        if (maps.iter()).any(|maps| !has_root(&maps.uids) || !has_root(&maps.gids)) {
            let cause = "linux.uidMappings and linux.gidMappings must both map the id 0";
            return Err(Error::Invalid(cause.into()));
        }
        Ok(maps)
    }

    /// Parses containerd's mount options `uidmap` and `gidmap`, such as `0:1000:1,1:2000:9`.
    pub fn parse(uids: &str, gids: &str) -> Option<Self> {
        let [uids, gids] = [uids, gids].map(|map| map.split(',').map(parse_range).collect());
        Some(Self {
            uids: Option::unwrap_or_default(uids),
            gids: Option::unwrap_or_default(gids),
        })
        .filter(|maps| !maps.uids.is_empty() && !maps.gids.is_empty())
    }

    pub fn uid_inside(&self, on_host: u32) -> Option<u32> {
        inside(&self.uids, on_host)
    }

    pub fn gid_inside(&self, on_host: u32) -> Option<u32> {
        inside(&self.gids, on_host)
    }

    pub fn in_guest(&self) -> agent::IdMaps {
        let line =
            |it: &LinuxIdMapping| format!("{} {} {}\n", it.container_id(), it.host_id(), it.size());
        agent::IdMaps {
            uids: self.uids.iter().map(line).collect(),
            gids: self.gids.iter().map(line).collect(),
            ..Default::default()
        }
    }
}

/// Takes the id mapping out of a mount, which libcontainer would ignore. An option with no maps of
/// its own means the container's, which are `own`.
pub fn take_mapping(mount: &mut Mount, own: Option<&IdMaps>) -> Result<Option<agent::MappedMount>> {
    let field = format!("the mount at {:?}", mount.destination());
    let maps = match IdMaps::new(mount.uid_mappings(), mount.gid_mappings(), &field)? {
        Some(maps) => maps,
        None if !has_option(mount, &["idmap", "ridmap"]) => return Ok(None),
        None => own.cloned().ok_or_else(|| {
            Error::Invalid(format!(
                "{field} is id-mapped, but has no maps and no user namespace"
            ))
        })?,
    };
    let is_recursive = has_option(mount, &["ridmap"]);
    let mut options = mount.options().clone().unwrap_or_default();
    options.retain(|option| option != "idmap" && option != "ridmap");
    (mount.set_options(Some(options)).set_uid_mappings(None)).set_gid_mappings(None);
    Ok(Some(agent::MappedMount {
        maps: Some(maps.in_guest()).into(),
        is_recursive,
        ..Default::default()
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn containerds_option_may_have_several_ranges() {
        let maps = IdMaps::parse("0:1000:1,1:2000:9", "0:3000:10").unwrap();
        assert_eq!(maps.in_guest().uids, "0 1000 1\n1 2000 9\n");
        let inside = [1000, 1001, 2008, 2009].map(|id| maps.uid_inside(id));
        assert_eq!(inside, [Some(0), None, Some(9), None]);
        for bad in ["", "0:1", "0:1:2:3", "0:1:-2", "0:1:2,"] {
            assert_eq!(IdMaps::parse(bad, "0:1:2"), None, "{bad}");
        }
    }
}
