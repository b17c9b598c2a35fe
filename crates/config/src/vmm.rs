//! The VMMs that a config can choose, and where their programs are.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Where RHEL and its derivatives install QEMU.
const QEMU_OFF_PATH: &str = "/usr/libexec/qemu-kvm";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum VmmKind {
    #[default]
    Qemu,
    CloudHypervisor,
}

impl VmmKind {
    /// The VMM's name in messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Qemu => "QEMU",
            Self::CloudHypervisor => "Cloud Hypervisor",
        }
    }

    /// The key in `[vm]` that gives the path of the VMM's program.
    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Qemu => "qemu",
            Self::CloudHypervisor => "cloud_hypervisor",
        }
    }

    pub(super) fn program_name(self) -> &'static str {
        match self {
            Self::Qemu => "qemu-system-x86_64",
            Self::CloudHypervisor => "cloud-hypervisor",
        }
    }

    /// The default program: its installed path, or its bare name if the host lacks it.
    pub fn default_program(self) -> PathBuf {
        let name = self.program_name();
        let off_path = (self == Self::Qemu).then_some(QEMU_OFF_PATH);
        let path = std::env::var_os("PATH").unwrap_or_default();
        let on_path = std::env::split_paths(&path).map(|dir| dir.join(name));
        let mut candidates = on_path.chain(off_path.map(PathBuf::from));
        (candidates.find(|program| program.is_file())).unwrap_or(name.into())
    }
}
