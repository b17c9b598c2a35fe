//! Where Squeezy's files are. Each version has a directory of its own below the prefix, and a program
//! uses only the files of its own version. So one rename switches all of them.
//!
//! ```text
//! bin/*  ─▶  libexec/squeezy/current   ─▶  libexec/squeezy/versions/NEW/{bin,libexec,share}
//!            libexec/squeezy/previous  ─▶  libexec/squeezy/versions/OLD/{bin,libexec,share}
//! ```
//!
//! The files also run from any directory that has them flat, such as the build's.

mod files;
mod prefix;

use std::fmt;
use std::path::{Path, PathBuf};

use squeezy_error::{Context, Result};

pub use self::files::replace;
pub use self::prefix::Prefix;

// A version's files, relative to its directory.
pub const SHIM: &str = "bin/containerd-shim-squeezy-v2";
pub const COMMAND: &str = "bin/squeezy";
pub const FILE_SERVER: &str = "libexec/squeezy/squeezy-fileserver";
pub const PAYER: &str = "libexec/squeezy/payer";
pub const CRIU: &str = "libexec/squeezy/criu";
pub const UNINSTALL: &str = "libexec/squeezy/uninstall";
pub const KERNEL: &str = "share/squeezy/vmlinuz";
pub const INITRD: &str = "share/squeezy/initrd.cpio";

/// The directory of the versions, relative to the prefix.
const VERSIONS: &str = "libexec/squeezy/versions";

/// The directory of one version's files.
#[derive(Clone, Debug, PartialEq)]
pub struct Version(PathBuf);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.file_name().unwrap_or_default().display().fmt(f)
    }
}

impl Version {
    pub fn at(dir: PathBuf) -> Self {
        Self(dir)
    }

    /// The version that this program belongs to. The program is in its `bin`.
    pub fn own() -> Result<Self> {
        let exe = std::env::current_exe().context("find this program")?;
        Ok(Self(
            exe.ancestors().nth(2).unwrap_or(Path::new("/")).into(),
        ))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// The prefix that it is installed under. The names there lead to the current version.
    pub fn prefix(&self) -> &Path {
        let parent = self.0.parent().filter(|dir| dir.ends_with(VERSIONS));
        let depth = Path::new(VERSIONS).components().count();
        let prefix = parent.and_then(|dir| dir.ancestors().nth(depth));
        prefix.unwrap_or(&self.0)
    }

    /// Whether this running program is still the one that its prefix has under its name.
    pub fn is_current(&self) -> bool {
        let exe = std::env::current_exe().unwrap_or_default();
        let name = exe.strip_prefix(&self.0).unwrap_or(&exe);
        (self.prefix().join(name).canonicalize()).is_ok_and(|installed| installed == exe)
    }
}
