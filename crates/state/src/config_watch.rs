//! Whether the config file has a mistake now.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use parking_lot::Mutex;
use squeezy_config::DEFAULT_PATH;
use squeezy_layout::{COMMAND, Version};

use crate::stamp::Stamp;

/// The last verdict, which holds until the file or the installed version changes.
#[derive(Default)]
pub struct ConfigWatch(Mutex<Option<([Stamp; 2], bool)>>);

/// Whether `squeezy config` refuses the file. `None` means that it did not run to its end.
fn refuses(program: &Path, file: Option<&Path>) -> Option<bool> {
    let mut command = Command::new(program);
    command.arg("config");
    if let Some(file) = file {
        command.arg("--config").arg(file);
    }
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    Some(command.status().ok()?.code()? != 0)
}

impl ConfigWatch {
    /// Whether some pool's new pods would be refused. `None` is the default file. The version that is
    /// installed now judges it, since this program may have been replaced. This blocks.
    pub fn is_bad(&self, path: Option<PathBuf>) -> bool {
        let Ok(program) = Version::own().map(|own| own.prefix().join(COMMAND)) else {
            return false;
        };
        let stamps = [&program, path.as_deref().unwrap_or(Path::new(DEFAULT_PATH))].map(Stamp::of);
        let mut last = self.0.lock();
        if last.as_ref().is_none_or(|(old, _)| *old != stamps) {
            *last = refuses(&program, path.as_deref()).map(|is_bad| (stamps, is_bad));
        }
        last.as_ref().is_some_and(|(_, is_bad)| *is_bad)
    }
}
