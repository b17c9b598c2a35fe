//! The host's part of a snapshot's key: the pool, the image and the spec. The guest's
//! [survey](squeezy_protocol::agent::SurveyRequest) is the rest.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use oci_spec::runtime::{Mount, Spec};
use serde_json::{Value, json};
use squeezy_error::{Context, Error, Result};
use squeezy_util::erofs;

/// What the kubelet writes in `/etc/hosts` before a pod's `hostAliases`.
const ALIASES: &str = "# Entries added by HostAliases.";

/// Tells a file or a directory from one that later takes its path.
pub fn identity(path: &Path) -> Result<Value> {
    let stat = path.metadata().context(format_args!("inspect {path:?}"))?;
    Ok(json!([
        path,
        stat.ino(),
        stat.created().ok(),
        stat.mtime(),
        stat.mtime_nsec()
    ]))
}

/// The identity of a layer, which must hold through a reboot. An image chooses the inode numbers
/// and times of its own files, so only the host's birth time makes it unique.
pub fn of_layer(dir: &Path) -> Result<Value> {
    let doing = format!("inspect {dir:?}");
    let image = File::open(dir).and_then(|dir| erofs::image_of(&dir));
    let path = image.context(&doing)?.map_or(dir.into(), |(path, _)| path);
    match path.metadata().context(&doing)?.created() {
        Ok(_) => identity(&path),
        Err(_) => Err(Error::Refused(format!(
            "its layer {path:?} is on a file system without birth times"
        ))),
    }
}

fn mounted_text(spec: &Spec, destination: &str) -> Option<String> {
    let mut mounts = spec.mounts().iter().flatten();
    let mount = mounts.rfind(|mount| mount.destination() == destination)?;
    let source = mount.source().as_ref()?;
    // A pod's author may mount anything there.
    let is_small = source
        .metadata()
        .is_ok_and(|it| it.is_file() && it.len() < 1 << 20);
    is_small.then(|| fs::read_to_string(source).ok())?
}

/// The spec without what is a replica's own, and with each unordered list sorted.
pub fn of_spec(spec: &Spec) -> Result<Value> {
    let hostname = (spec.hostname().clone()).or_else(|| mounted_text(spec, "/etc/hostname"));
    let own_name = format!("HOSTNAME={}", hostname.unwrap_or_default().trim());
    let hosts = mounted_text(spec, "/etc/hosts").unwrap_or_default();

    let mut spec = spec.clone();
    spec.set_hostname(None).set_annotations(None);
    spec.root_mut().get_or_insert_default().set_path("/".into());
    let mounts = spec.mounts_mut().get_or_insert_default();
    mounts.sort_by_key(|mount| mount.destination().clone());
    let is_bind = |mount: &&mut Mount| mount.typ().as_deref() == Some("bind");
    for mount in mounts.iter_mut().filter(is_bind) {
        mount.set_source(None);
    }
    if let Some(env) = spec.process_mut().get_or_insert_default().env_mut() {
        env.retain(|variable| *variable != own_name);
        // The kubelet lists the variables of Services in any order.
        env.sort_by_key(|variable| variable.split('=').next().map(String::from));
    }
    let linux = spec.linux_mut().get_or_insert_default();
    linux.set_cgroups_path(None);
    for namespace in linux.namespaces_mut().iter_mut().flatten() {
        namespace.set_path(namespace.path().as_ref().map(|_| "joined".into()));
    }
    let devices = linux.resources().as_ref().map(|all| all.devices().clone());
    linux.set_resources(None);

    let mut spec = serde_json::to_value(spec).context("encode the OCI spec")?;
    let capabilities = spec["process"]["capabilities"].as_object_mut();
    let sets = capabilities.into_iter().flat_map(|sets| sets.values_mut());
    (sets.filter_map(Value::as_array_mut)).for_each(|set| set.sort_by_key(Value::to_string));
    spec.sort_all_objects();
    Ok(json!([
        spec,
        devices,
        hosts.split_once(ALIASES).map(|(_, aliases)| aliases)
    ]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(edits: &[(&str, Value)]) -> Value {
        let mut spec = json!({
            "ociVersion": "1", "hostname": "one", "root": {"path": "/one"},
            "process": {
                "args": ["serve"], "cwd": "/", "env": ["HOSTNAME=one", "A=1", "B=1", "B=2"],
                "user": {"uid": 1, "gid": 1},
                "capabilities": {"bounding": ["CAP_KILL", "CAP_CHOWN", "CAP_SETUID", "CAP_MKNOD"]},
            },
            "mounts": [{"destination": "/a", "type": "bind", "source": "/one", "options": ["ro"]}],
            "linux": {"cgroupsPath": "/one", "maskedPaths": ["/proc/keys"]},
        });
        for (pointer, value) in edits {
            *spec.pointer_mut(pointer).unwrap() = value.clone();
        }
        of_spec(&serde_json::from_value(spec).unwrap()).unwrap()
    }

    #[test]
    fn replicas_have_one_key() {
        let replica = [
            ("/hostname", json!("two")),
            ("/root/path", json!("/two")),
            ("/process/env", json!(["B=1", "A=1", "HOSTNAME=two", "B=2"])),
            ("/mounts/0/source", json!("/two")),
            ("/linux/cgroupsPath", json!("/two")),
        ];
        assert_eq!(key(&replica).to_string(), key(&[]).to_string());
    }

    #[test]
    fn whatever_else_a_program_can_see_changes_the_key() {
        for edit in [
            ("/process/args/0", json!("other")),
            ("/process/cwd", json!("/tmp")),
            ("/process/env/0", json!("HOSTNAME=0.0.0.0")),
            ("/process/env/1", json!("A=2")),
            ("/process/env", json!(["HOSTNAME=one", "A=1", "B=2", "B=1"])),
            ("/process/user/uid", json!(0)),
            ("/process/capabilities/bounding/0", json!("CAP_NET_RAW")),
            ("/mounts/0/options/0", json!("rw")),
            ("/linux/maskedPaths", json!([])),
        ] {
            assert_ne!(key(std::slice::from_ref(&edit)), key(&[]), "{edit:?}");
        }
    }
}
