//! The two requests that Squeezy's own pods make of the Kubernetes API server. Both block.

use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const REVIEWS: &str = "apis/authorization.k8s.io/v1/selfsubjectaccessreviews";

/// The API server's verdict on a client's token.
#[derive(Debug, PartialEq)]
pub enum Access {
    Allowed,
    Forbidden,
    Unauthenticated,
}

#[derive(Clone)]
pub struct ApiServer {
    agent: Agent,
    url: String,
}

fn of_account(file: &str) -> Result<String> {
    let text = fs::read_to_string(format!("{ACCOUNT}/{file}"));
    text.with_context(|| format!("read the service account's {file}"))
}

/// The token of the pod's service account.
pub fn own_token() -> Result<String> {
    Ok(of_account("token")?.trim().into())
}

impl ApiServer {
    /// The API server of this pod's cluster. Each request may take up to `timeout`.
    pub fn in_cluster(timeout: Duration) -> Result<Self> {
        let bundle = of_account("ca.crt")?;
        let authorities = parse_pem(bundle.as_bytes()).filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        });
        let tls = TlsConfig::builder().root_certs(RootCerts::from(authorities));
        let config = Agent::config_builder().tls_config(tls.build()).proxy(None);
        let variable = |name| env::var(name).with_context(|| format!("read {name}"));
        let mut host = variable("KUBERNETES_SERVICE_HOST")?;
        let port = variable("KUBERNETES_SERVICE_PORT")?;
        if host.contains(':') {
            host = format!("[{host}]");
        }
        Ok(Self {
            agent: config.timeout_global(Some(timeout)).build().into(),
            url: format!("https://{host}:{port}"),
        })
    }

    /// Merges a patch into a node.
    pub fn patch_node(&self, token: &str, name: &str, patch: &Value) -> Result<()> {
        let url = format!("{}/api/v1/nodes/{name}", self.url);
        let request = self.agent.patch(url);
        let request = request.header("Authorization", format!("Bearer {token}"));
        let request = request.content_type("application/merge-patch+json");
        Ok(request.send(patch.to_string()).map(drop)?)
    }

    /// Asks whether the holder of a bearer token may get a path. The request is made with that
    /// token, so the pod needs no rights of its own.
    pub fn may_get(&self, token: &str, path: &str) -> Result<Access> {
        let review = json!({"spec": {"nonResourceAttributes": {"verb": "get", "path": path}}});
        let request = self.agent.post(format!("{}/{REVIEWS}", self.url));
        let request = request.header("Authorization", format!("Bearer {token}"));
        let request = request.content_type("application/json");
        let answer = match request.send(review.to_string()) {
            Err(ureq::Error::StatusCode(401)) => return Ok(Access::Unauthenticated),
            Err(ureq::Error::StatusCode(403)) => return Ok(Access::Forbidden),
            answer => answer?.body_mut().read_to_vec()?,
        };
        match serde_json::from_slice::<Value>(&answer)?["status"]["allowed"] {
            Value::Bool(true) => Ok(Access::Allowed),
            _ => Ok(Access::Forbidden),
        }
    }
}
