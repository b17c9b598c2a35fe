//! The VMMs that a config can choose, and where their programs are.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Where RHEL and its kin have QEMU.
const QEMU_OFF_PATH: &str = "/usr/libexec/qemu-kvm";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum VmmKind {
    #[default]
    Qemu,
    CloudHypervisor,
}

impl VmmKind {
    /// What messages call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Qemu => "QEMU",
            Self::CloudHypervisor => "Cloud Hypervisor",
        }
    }

    /// The key in `[vm]` that names its program.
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

    /// The program to use if the config names none: the one that the host has, or else its bare name.
    pub fn default_program(self) -> PathBuf {
        let name = self.program_name();
        let off_path = (self == Self::Qemu).then_some(QEMU_OFF_PATH);
        let path = std::env::var_os("PATH").unwrap_or_default();
        let on_path = std::env::split_paths(&path).map(|dir| dir.join(name));
        let mut candidates = on_path.chain(off_path.map(PathBuf::from));
        (candidates.find(|program| program.is_file())).unwrap_or(name.into())
    }
}
