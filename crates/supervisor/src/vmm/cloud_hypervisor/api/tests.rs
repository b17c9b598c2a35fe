//! The requests, against a server made of the types that were generated from the API's description.

use cloud_hypervisor_client::models::{
    MemoryConfig, MemoryZoneConfig, VmConfig, VmInfo, VmResizeZone, VmState,
};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use serde_json::Value;
use tokio::net::UnixListener;

use super::*;

const BOOT: i64 = 128 << 20;
const REGION: i64 = 1 << 30;
const PLUGGED: i64 = 6 << 20;

fn described(grant: Option<i64>) -> VmInfo {
    let zone = MemoryZoneConfig {
        hotplug_size: Some(REGION),
        hotplugged_size: grant,
        ..MemoryZoneConfig::new(ZONE.into(), BOOT)
    };
    let memory = MemoryConfig {
        zones: Some(vec![zone]),
        ..MemoryConfig::new(0)
    };
    let config = VmConfig {
        memory: Some(memory),
        ..VmConfig::default()
    };
    VmInfo {
        memory_actual_size: Some(BOOT + PLUGGED),
        ..VmInfo::new(config, VmState::Running)
    }
}

/// Each size that has been granted, the oldest first.
type Grants = Arc<std::sync::Mutex<Vec<i64>>>;

fn answer(grants: &mut Vec<i64>, request: &str, body: &[u8]) -> (StatusCode, String) {
    let now = grants.last().copied();
    if request == "GET /api/v1/vm.info" {
        assert!(body.is_empty());
        return (StatusCode::OK, json!(described(now)).to_string());
    }
    assert_eq!(request, "PUT /api/v1/vm.resize-zone");
    let resize: VmResizeZone = serde_json::from_slice(body).unwrap();
    // A field that the description lacks would be lost on the way.
    let sent: Value = serde_json::from_slice(body).unwrap();
    assert_eq!((json!(resize), resize.id.as_deref()), (sent, Some(ZONE)));
    let size = resize.desired_ram.unwrap() - BOOT;
    if size == now.unwrap_or(0) || size > REGION {
        return (StatusCode::INTERNAL_SERVER_ERROR, "[\"refused\"]\n".into());
    }
    grants.push(size);
    (StatusCode::NO_CONTENT, String::new())
}

fn serve() -> (Api, Grants, tempfile::TempDir) {
    let (dir, grants) = (tempfile::tempdir().unwrap(), Grants::default());
    let (socket, served) = (dir.path().join("api"), grants.clone());
    let listener = UnixListener::bind(&socket).unwrap();
    tokio::spawn(async move {
        let service = service_fn(|request: Request<Incoming>| async {
            let line = format!("{} {}", request.method(), request.uri());
            let body = request.collect().await.unwrap().to_bytes();
            let (status, body) = answer(&mut served.lock().unwrap(), &line, &body);
            Response::builder().status(status).body(body)
        });
        while let Ok((stream, _)) = listener.accept().await {
            let server = hyper::server::conn::http1::Builder::new();
            let _ = server.serve_connection(TokioIo::new(stream), service).await;
        }
    });
    (Api::new(socket), grants, dir)
}

#[tokio::test]
async fn what_is_plugged_leaves_out_the_boot_memory() {
    let (api, _, _dir) = serve();
    let info = api.info().await.unwrap();
    assert!(info.is_running());
    assert_eq!(info.plugged(), Size::mib(6));
}

#[tokio::test]
async fn grants_go_in_order_and_none_repeats_the_last() {
    let (api, grants, _dir) = serve();
    let all = [0, 64, 64, 2, 0, 0].map(|mib| api.grant(Size::mib(mib)));
    futures::future::try_join_all(all).await.unwrap();
    assert_eq!(*grants.lock().unwrap(), [64 << 20, 2 << 20, 0]);
}

#[tokio::test]
async fn a_refusal_is_quoted_on_one_line() {
    let (api, _, _dir) = serve();
    let error = api.grant(Size::mib(2048)).await.unwrap_err().to_string();
    let expected = "have Cloud Hypervisor grant memory: \
                    vm.resize-zone got 500 Internal Server Error: [\"refused\"]";
    assert_eq!(error.trim_end_matches(' '), expected);
}
