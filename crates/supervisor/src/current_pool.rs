//! The pool that a VM serves. A spare has none until a shim takes it.

use std::sync::{Arc, OnceLock};

use squeezy_state::{Pool, VmDir};

#[derive(Clone)]
pub struct CurrentPool(VmDir, Arc<OnceLock<Pool>>);

impl CurrentPool {
    pub fn new(dir: &VmDir, pool: Pool) -> Self {
        let known = Some(pool).filter(|pool| *pool != Pool::SPARE);
        let known = known.map_or_else(OnceLock::new, OnceLock::from);
        Self(dir.clone(), Arc::new(known))
    }

    /// A spare rereads `vm.json` on each call. Once the VM has a pool, the pool never changes.
    pub fn get(&self) -> Pool {
        if self.1.get().is_none()
            && let Ok(Some(header)) = self.0.header()
            && header.pool != Pool::SPARE
        {
            self.1.get_or_init(|| header.pool);
        }
        self.1.get().cloned().unwrap_or(Pool::SPARE)
    }

    pub fn is_spare(&self) -> bool {
        self.get() == Pool::SPARE
    }
}
