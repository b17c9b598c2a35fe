//! What a shim tells the supervisor of a new container, and the answer.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use squeezy_protocol::Size;

use super::wire::{self, export::Kind};

/// A container that needs memory and files in the VM.
#[derive(Clone, Debug, PartialEq)]
pub struct NewContainer {
    pub id: String,
    pub names: Names,
    pub limit: Option<Size>,
    pub exports: Vec<Export>,
}

/// What a container's client calls it and its pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Names {
    pub pod: Option<String>,
    pub container: Option<String>,
}

impl Names {
    /// The name of the container with this id, or else the id.
    pub fn of_container<'a>(&'a self, id: &'a str) -> &'a str {
        self.container.as_deref().unwrap_or(id)
    }

    /// The name of its pod. Outside Kubernetes, a pod is one container and has that one's name.
    pub fn of_pod<'a>(&'a self, id: &'a str) -> &'a str {
        self.pod.as_deref().unwrap_or(self.of_container(id))
    }

    /// `POD/CONTAINER`, or as much of that as there is.
    pub fn label(&self, id: &str) -> String {
        let pod = self.pod.iter().map(|pod| format!("{pod}/"));
        pod.collect::<String>() + self.of_container(id)
    }
}

/// A file or directory of the host's that the guest is to see.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Export {
    pub path: PathBuf,
    pub kind: ExportKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ExportKind {
    /// An image's layer. It is read-only, and exported once for the whole VM.
    Layer,
    /// The directory that holds an overlay's upper and work directories.
    Scratch,
    /// The source of a bind mount. It is exported once for the pod.
    Volume { access: Access, recursive: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Access {
    ReadWrite,
    /// Mounts below it stay as they are.
    ReadOnly,
    RecursivelyReadOnly,
}

/// The supervisor's answer to a [`NewContainer`].
#[derive(Debug)]
pub struct Added {
    /// The number that the container goes by in the VM.
    pub container: u64,
    /// Where the guest sees each export, in the order that they were asked for.
    pub paths: Vec<String>,
    /// How long the VMM took to raise the grant.
    pub granted_in: Duration,
}

impl From<Names> for wire::Names {
    fn from(names: Names) -> Self {
        Self {
            pod: names.pod.unwrap_or_default(),
            container: names.container.unwrap_or_default(),
            ..Default::default()
        }
    }
}

impl From<wire::Names> for Names {
    fn from(names: wire::Names) -> Self {
        Self {
            pod: Some(names.pod).filter(|name| !name.is_empty()),
            container: Some(names.container).filter(|name| !name.is_empty()),
        }
    }
}

impl From<Export> for wire::Export {
    fn from(export: Export) -> Self {
        let (kind, recursive) = match export.kind {
            ExportKind::Layer => (Kind::LAYER, false),
            ExportKind::Scratch => (Kind::SCRATCH, false),
            ExportKind::Volume { access, recursive } => match access {
                Access::ReadWrite => (Kind::VOLUME, recursive),
                Access::ReadOnly => (Kind::READ_ONLY_VOLUME, recursive),
                Access::RecursivelyReadOnly => (Kind::RECURSIVELY_READ_ONLY_VOLUME, recursive),
            },
        };
        Self {
            path: wire::from_path(export.path),
            kind: kind.into(),
            recursive,
            ..Default::default()
        }
    }
}

impl From<wire::Export> for Export {
    fn from(export: wire::Export) -> Self {
        let recursive = export.recursive;
        let volume = |access| ExportKind::Volume { access, recursive };
        let kind = match export.kind.enum_value_or_default() {
            Kind::LAYER => ExportKind::Layer,
            Kind::SCRATCH => ExportKind::Scratch,
            Kind::VOLUME => volume(Access::ReadWrite),
            Kind::READ_ONLY_VOLUME => volume(Access::ReadOnly),
            Kind::RECURSIVELY_READ_ONLY_VOLUME => volume(Access::RecursivelyReadOnly),
        };
        let path = wire::to_path(export.path);
        Self { path, kind }
    }
}

impl From<NewContainer> for wire::AddRequest {
    fn from(new: NewContainer) -> Self {
        Self {
            id: new.id,
            names: Some(new.names.into()).into(),
            limit: wire::from_limit(new.limit),
            exports: new.exports.into_iter().map(Into::into).collect(),
            ..Default::default()
        }
    }
}

impl From<wire::AddRequest> for NewContainer {
    fn from(request: wire::AddRequest) -> Self {
        Self {
            id: request.id,
            names: request.names.unwrap_or_default().into(),
            limit: wire::to_limit(request.limit),
            exports: request.exports.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<Added> for wire::AddResponse {
    fn from(added: Added) -> Self {
        Self {
            container: added.container,
            paths: added.paths,
            grant_nanos: added.granted_in.as_nanos().try_into().unwrap_or(u64::MAX),
            ..Default::default()
        }
    }
}

impl From<wire::AddResponse> for Added {
    fn from(response: wire::AddResponse) -> Self {
        Self {
            container: response.container,
            paths: response.paths,
            granted_in: Duration::from_nanos(response.grant_nanos),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_export_crosses_the_wire() {
        let volumes = [
            Access::ReadWrite,
            Access::ReadOnly,
            Access::RecursivelyReadOnly,
        ]
        .map(|access| [true, false].map(|recursive| ExportKind::Volume { access, recursive }));
        let kinds = [
            &[ExportKind::Layer, ExportKind::Scratch],
            volumes.as_flattened(),
        ]
        .concat();
        let export = |kind| Export {
            path: "/a b".into(),
            kind,
        };
        let new = NewContainer {
            id: "id".into(),
            names: Names {
                pod: None,
                container: Some("app".into()),
            },
            limit: Some(Size::mib(3)),
            exports: kinds.into_iter().map(export).collect(),
        };
        assert_eq!(NewContainer::from(wire::AddRequest::from(new.clone())), new);
    }
}
