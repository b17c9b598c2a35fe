//! The label by which the RuntimeClass picks nodes.

use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::json;
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

const LABEL: &str = "squeezy.containerd.io/runtime";
const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Node {
    agent: Agent,
    url: String,
    token: String,
}

impl Node {
    /// Reaches the node with this name through the API server, as the pod's service account.
    pub fn in_cluster(name: &str) -> Result<Self> {
        let read = |file| {
            let text = fs::read_to_string(format!("{ACCOUNT}/{file}"));
            text.with_context(|| format!("read the service account's {file}"))
        };
        let bundle = read("ca.crt")?;
        let authorities = parse_pem(bundle.as_bytes()).filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        });
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::from(authorities))
            .build();
        let config = Agent::config_builder().tls_config(tls).proxy(None);
        let variable = |name| env::var(name).with_context(|| format!("read {name}"));
        let (host, port) = (
            variable("KUBERNETES_SERVICE_HOST")?,
            variable("KUBERNETES_SERVICE_PORT")?,
        );
        let host = if host.contains(':') {
            format!("[{host}]")
        } else {
            host
        };
        Ok(Self {
            agent: config.timeout_global(Some(TIMEOUT)).build().into(),
            url: format!("https://{host}:{port}/api/v1/nodes/{name}"),
            token: read("token")?,
        })
    }

    pub fn label(&self, has_squeezy: bool) -> Result<()> {
        let patch = json!({"metadata": {"labels": {LABEL: has_squeezy.then_some("true")}}});
        let request = self.agent.patch(&self.url);
        let request = request.header("Authorization", format!("Bearer {}", self.token.trim()));
        let request = request.content_type("application/merge-patch+json");
        request
            .send(patch.to_string())
            .map(drop)
            .context("label the node")
    }
}
