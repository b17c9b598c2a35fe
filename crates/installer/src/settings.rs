//! Squeezy's config file on the node, if the chart supplies it. A file that the node's administrator
//! has written is never changed.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use squeezy_config::DEFAULT_PATH;
use squeezy_layout::replace;
use squeezy_util::tolerate;

/// The last line of a file that the installer has written. At the end, it shifts no line's number.
const MARK: &[u8] = b"\n# squeezy-installer wrote this file, and will replace or remove it.\n";

fn is_marked(text: &[u8]) -> bool {
    text.windows(MARK.len()).any(|part| part == MARK)
}

fn remove(path: &Path) -> Result<()> {
    tolerate(NotFound, fs::remove_file(path)).with_context(|| format!("remove {}", path.display()))
}

/// A change to the file, whose new text waits in a draft beside it.
pub struct Change {
    pub draft: PathBuf,
    removes: bool,
}

impl Change {
    /// `wanted` is empty if the chart has no config. `None` means that the node's file stays.
    pub fn prepare(wanted: &[u8]) -> Result<Option<Self>> {
        let old = match fs::read(DEFAULT_PATH) {
            Err(error) if error.kind() == NotFound && !Path::new(DEFAULT_PATH).is_symlink() => None,
            old => Some(old.with_context(|| format!("read {DEFAULT_PATH}"))?),
        };
        let (removes, new) = (wanted.trim_ascii().is_empty(), [wanted, MARK].concat());
        match old {
            Some(old) if old == new => return Ok(None),
            Some(old) if !is_marked(&old) => {
                ensure!(
                    removes || old.trim_ascii() == wanted.trim_ascii(),
                    "this node has its own {DEFAULT_PATH}: remove that, or the chart's value `config`"
                );
                return Ok(None);
            }
            None if removes => return Ok(None),
            _ => {}
        }
        let draft = Path::new(DEFAULT_PATH).with_file_name("new-config.toml");
        replace(&draft, &new, 0o644)?;
        Ok(Some(Self { draft, removes }))
    }

    pub fn apply(self) -> Result<()> {
        match self.removes {
            true => remove(Path::new(DEFAULT_PATH)),
            false => fs::rename(&self.draft, DEFAULT_PATH).context("replace Squeezy's config"),
        }
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        // The next change replaces a draft that stays.
        let _ = remove(&self.draft);
    }
}
