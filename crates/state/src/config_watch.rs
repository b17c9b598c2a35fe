//! Whether the config file has a mistake now.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use squeezy_config::{Config, DEFAULT_PATH};
use squeezy_layout::Version;

use crate::stamp::Stamp;

/// The last verdict, which holds until the file changes.
#[derive(Default)]
pub struct ConfigWatch(Mutex<Option<(Stamp, bool)>>);

impl ConfigWatch {
    /// Whether some pool's new pods would be refused. `None` is the default file. A program that has
    /// been replaced says no, since the file may be meant for its successor. This blocks.
    pub fn is_bad(&self, path: Option<PathBuf>) -> bool {
        if !Version::own().is_ok_and(|version| version.is_current()) {
            return false;
        }
        let stamp = Stamp::of(path.as_deref().unwrap_or(Path::new(DEFAULT_PATH)));
        let mut last = self.0.lock();
        last.take_if(|(old, _)| *old != stamp);
        let judge = || Config::load(path.as_deref()).and_then(|config| config.check());
        last.get_or_insert_with(|| (stamp, judge().is_err())).1
    }
}
