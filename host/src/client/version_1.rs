//! The operator's calls to a supervisor of version 1, whose VM may outlast an upgrade.
//!
//! A connection carries one request and one answer, each as JSON in a [`frame`].

use std::io::ErrorKind;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use squeezy_protocol::frame;
use tokio::net::UnixStream;

use super::connection::lost;
use crate::error::{Context, Error, Result};

#[derive(Serialize)]
pub enum Purpose {
    Status,
    Drain,
    Stop,
}

pub async fn ask<T: DeserializeOwned>(mut stream: UnixStream, purpose: Purpose) -> Result<T> {
    let request = json!({"version": 1, "purpose": purpose});
    (frame::send(&mut stream, &request).await).map_err(|_| lost())?;
    match frame::receive::<std::result::Result<T, String>>(&mut stream).await {
        Ok(answer) => answer.map_err(Error::Failed),
        Err(error) if error.kind() == ErrorKind::InvalidData => {
            Err(error).context("read the supervisor's answer")
        }
        Err(_) => Err(lost()),
    }
}
