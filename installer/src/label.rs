//! The label by which the RuntimeClass picks nodes.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use squeezy_kube::ApiServer;

const LABEL: &str = "squeezy.containerd.io/runtime";
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Node {
    api: ApiServer,
    name: String,
}

impl Node {
    pub fn in_cluster(name: &str) -> Result<Self> {
        let (api, name) = (ApiServer::in_cluster(TIMEOUT)?, name.into());
        Ok(Self { api, name })
    }

    pub fn label(&self, has_squeezy: bool) -> Result<()> {
        let patch = json!({"metadata": {"labels": {LABEL: has_squeezy.then_some("true")}}});
        (self.api.patch_node(&self.name, &patch)).context("label the node")
    }
}
