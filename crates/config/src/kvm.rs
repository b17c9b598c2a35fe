//! Whether a VMM can use this host's KVM.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use procfs::{CpuInfo, Current};

use squeezy_error::{Context, Error, Result};

const DEVICE: &str = "/dev/kvm";
pub const HOW_TO_EMULATE: &str = "To run without KVM, slowly and with no security boundary, set \
    accelerator = \"emulation\" under [vm] in Squeezy's config (/etc/squeezy/config.toml)";

/// What a user other than root needs in order to open `/dev/kvm`.
#[derive(Debug, PartialEq)]
pub struct Kvm {
    /// The group that the user must be in. `None` if the device is open to all.
    pub group: Option<u32>,
}

impl Kvm {
    /// Also checks the CPU's flags: some hosts' `/dev/kvm` opens but cannot run an ordinary guest.
    pub fn find() -> Result<Self> {
        let cpus = CpuInfo::current().context("read /proc/cpuinfo")?;
        let flags = cpus.flags(0).unwrap_or_default();
        if !flags.contains(&"vmx") && !flags.contains(&"svm") {
            return Err(Error::Invalid("the CPU has neither vmx nor svm".into()));
        }
        let device = File::options().read(true).write(true).open(DEVICE);
        let device = device.and_then(|device| device.metadata());
        let device = device.context(format_args!("open {DEVICE}"))?;
        Self::with_access(device.mode(), device.gid())
    }

    fn with_access(mode: u32, group: u32) -> Result<Self> {
        match mode {
            _ if mode & 0o006 == 0o006 => Ok(Self { group: None }),
            _ if mode & 0o060 == 0o060 => Ok(Self { group: Some(group) }),
            _ => Err(Error::Invalid(format!(
                "{DEVICE} has mode {:04o}, and must be open to its group since the VMM is not root",
                mode & 0o777
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mode_decides_whether_a_group_is_needed_and_enough() {
        let group = |mode: u32| Kvm::with_access(0o20000 | mode, 36).map(|kvm| kvm.group);
        assert_eq!((group(0o666), group(0o660)), (Ok(None), Ok(Some(36))));
        for mode in [0o600, 0o644] {
            let error = group(mode).unwrap_err().to_string();
            assert!(error.contains(&format!("mode 0{mode:o}")), "{error}");
        }
    }
}
