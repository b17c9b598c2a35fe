//! Applies to a running VM the settings that need no boot.

use slog::info;
use squeezy_api::agent::{self, context};
use squeezy_config::VmPlan;
use squeezy_error::Result;
use squeezy_protocol::agent::TuneRequest;

use super::VmState;

impl VmState {
    /// Takes the settings from a joining pod's plan. If the guest refuses any, nothing changes.
    pub async fn tune(&self, like: &VmPlan) -> Result<()> {
        let _tuning = self.tuning.lock().await;
        let new = self.vm.plan().tuned_like(like);
        if new == self.vm.plan() {
            return Ok(());
        }
        let request = TuneRequest {
            sysctls: new.sysctls.iter().collect(),
            cache_seconds: new.cache_seconds,
            ..Default::default()
        };
        agent::wait(self.vm.agent.tune(context(), &request)).await?;
        self.vm.set_plan(new.clone());
        info!(self.log, "the config's new settings apply");
        self.write(move |dir| dir.save_plan(new)).await
    }
}
