//! Authorises a scraper as Kubernetes' own components do: by HTTPS, with a token that RBAC allows.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use squeezy_kube::{Access, ApiServer};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Guard {
    /// Uses a self-signed certificate.
    pub tls: TlsAcceptor,
    api: ApiServer,
}

impl Guard {
    pub fn new() -> Result<Self> {
        let made = rcgen::generate_simple_self_signed(["squeezy-metrics".into()])?;
        #[expect(deprecated, reason = "ureq links this provider already")]
        let config = ServerConfig::builder_with_provider(ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions()?;
        let (chain, key) = (vec![made.cert.into()], made.signing_key.into());
        let config = config.with_no_client_auth().with_single_cert(chain, key)?;
        Ok(Self {
            tls: Arc::new(config).into(),
            api: ApiServer::in_cluster(TIMEOUT).context("--kubernetes works only in a pod")?,
        })
    }

    /// Whether a request with these headers may get this path.
    pub async fn check(&self, headers: &HeaderMap, path: &'static str) -> Result<Access> {
        let header = headers.get(AUTHORIZATION);
        let words = header.and_then(|header| header.to_str().ok()?.split_once(' '));
        let Some((_, token)) = words.filter(|(kind, _)| kind.eq_ignore_ascii_case("Bearer")) else {
            return Ok(Access::Unauthenticated);
        };
        let (api, token) = (self.api.clone(), token.to_owned());
        let asked = tokio::task::spawn_blocking(move || api.may_get(&token, path));
        asked.await?.context("ask the API server")
    }
}
