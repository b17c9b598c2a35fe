//! The label by which the RuntimeClass picks nodes.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use squeezy_kube::{ApiServer, own_token};

const LABEL: &str = "squeezy.containerd.io/runtime";
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Node {
    api: ApiServer,
    name: String,
    token: String,
}

impl Node {
    /// This reads the pod's files, so it comes before the move to the node's mount namespace.
    pub fn in_cluster(name: &str) -> Result<Self> {
        let (api, name) = (ApiServer::in_cluster(TIMEOUT)?, name.into());
        own_token().map(|token| Self { api, name, token })
    }

    pub fn label(&self, has_squeezy: bool) -> Result<()> {
        let patch = json!({"metadata": {"labels": {LABEL: has_squeezy.then_some("true")}}});
        (self.api.patch_node(&self.token, &self.name, &patch)).context("label the node")
    }
}
