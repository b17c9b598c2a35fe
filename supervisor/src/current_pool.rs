//! The pool that a VM serves. A spare has none until a shim takes it.

use std::sync::{Arc, Mutex, PoisonError};

use squeezy_host::Pool;
use squeezy_host::state::VmDir;

#[derive(Clone)]
pub struct CurrentPool {
    dir: VmDir,
    known: Arc<Mutex<Pool>>,
}

impl CurrentPool {
    pub fn new(dir: &VmDir, pool: Pool) -> Self {
        Self {
            dir: dir.clone(),
            known: Arc::new(Mutex::new(pool)),
        }
    }

    /// A spare looks in its directory each time. Once it has a pool, that never changes.
    pub fn get(&self) -> Pool {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if *known == Pool::SPARE
            && let Ok(Some(header)) = self.dir.header()
        {
            *known = header.pool;
        }
        known.clone()
    }

    pub fn is_spare(&self) -> bool {
        self.get() == Pool::SPARE
    }
}
