//! Shims and supervisors all add to the node's one tally.

use std::fs;
use std::path::Path;
use std::time::Duration;

use squeezy_protocol::supervisor::STATE_DIR;
use squeezy_protocol::tally::Tally;

use super::lock::Lock;
use crate::error::{Context, log_failure};

/// No container is held up for longer by a figure.
const TIMEOUT: Duration = Duration::from_millis(200);

pub async fn tally(change: impl FnOnce(&mut Tally)) {
    let changed = async {
        let _lock = Lock::take(Path::new(STATE_DIR), TIMEOUT).await?;
        let (path, doing) = (Tally::path(), "update the tally");
        let mut tally = Tally::read().context(doing)?;
        change(&mut tally);
        let new = path.with_extension("new");
        fs::write(&new, serde_json::to_vec(&tally).context(doing)?).context(doing)?;
        fs::rename(new, path).context(doing)
    };
    log_failure(changed.await);
}
