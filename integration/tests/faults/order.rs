//! A call that is repeated or out of order gets the status that runc's shim gives.

use anyhow::Result;
use containerd_client::services::v1::*;
use containerd_client::tonic::{Code, Status};
use squeezy_integration::{Node, Size, Tasks, logs};

const ID: &str = "a";

fn code<T>(result: Result<T>) -> Code {
    result.map_or_else(
        |error| error.downcast_ref::<Status>().unwrap().code(),
        |_| Code::Ok,
    )
}

fn call(node: &Node, tasks: &Tasks, step: &str) -> Code {
    let (verb, exec_id) = step.split_once(':').unwrap_or((step, ""));
    let (container_id, exec_id) = (ID.to_string(), exec_id.to_string());
    let process = r#"{"args": ["sleep", "999"], "cwd": "/", "env": ["PATH=/bin"], "user": {"uid": 0, "gid": 0}}"#;
    let spec = Some(prost_types::Any {
        type_url: "types.containerd.io/opencontainers/runtime-spec/1/Process".into(),
        value: process.into(),
    });
    macro_rules! send {
        ($method:ident, $message:expr) => {
            code(tasks.call($message, async |client, message| {
                client.$method(message).await
            }))
        };
    }
    match verb {
        "create" => code(tasks.create(ID, &node.path("log"))),
        "start" => send!(
            start,
            StartRequest {
                container_id,
                exec_id
            }
        ),
        "kill" => send!(
            kill,
            KillRequest {
                container_id,
                exec_id,
                signal: 9,
                all: false
            }
        ),
        "wait" => send!(
            wait,
            WaitRequest {
                container_id,
                exec_id
            }
        ),
        "state" => send!(
            get,
            GetRequest {
                container_id,
                exec_id
            }
        ),
        "pause" => send!(pause, PauseTaskRequest { container_id }),
        "resume" => send!(resume, ResumeTaskRequest { container_id }),
        "pids" => send!(list_pids, ListPidsRequest { container_id }),
        "update" => code(tasks.set_limit(ID, Size::mib(64))),
        "close" => send!(
            close_io,
            CloseIoRequest {
                container_id,
                exec_id,
                stdin: true
            }
        ),
        "resize" => send!(
            resize_pty,
            ResizePtyRequest {
                container_id,
                exec_id,
                width: 1,
                height: 1
            }
        ),
        "exec" => send!(
            exec,
            ExecProcessRequest {
                container_id,
                exec_id,
                spec,
                ..Default::default()
            }
        ),
        "delete" if exec_id.is_empty() => send!(delete, DeleteTaskRequest { container_id }),
        "delete" => send!(
            delete_process,
            DeleteProcessRequest {
                container_id,
                exec_id
            }
        ),
        _ => panic!("no step {step}"),
    }
}

const LIVES: [&str; 5] = [
    "start create create state pause resume update pids resize close delete delete kill",
    "create kill wait kill start pause resume update pids resize close exec:e state delete delete",
    "create start start resume delete pause pause start delete exec:e update resume kill wait kill delete",
    "create start start:x kill:x delete:x state:x exec:e exec:e kill:e resize:e close:e start:e start:e \
     delete:e kill:e wait:e kill:e start:e resize:e delete:e delete:e exec:f delete:f",
    // Apart, since runc's shim of containerd 1.7 crashes at the exit after such a life.
    "create start exec:g kill wait start:g delete",
];

fn codes(node: &Node, on_runc: bool, life: &str) -> Result<Vec<String>> {
    node.run(ID).on_runc(on_runc).create(&[])?;
    let tasks = node.tasks()?;
    let steps = life.split_whitespace();
    let codes = steps
        .map(|step| format!("{step} {:?}", call(node, &tasks, step)))
        // For runc this one depends on the version of containerd.
        .map(|code| code.replace("start:g FailedPrecondition", "start:g Unknown"))
        .collect();
    node.remove(ID).map(|()| codes)
}

#[test]
fn each_status_is_runcs() -> Result<()> {
    let node = Node::start()?;
    let mut differences = Vec::new();
    for life in LIVES {
        let (ours, runcs) = (codes(&node, false, life)?, codes(&node, true, life)?);
        let pairs = ours.into_iter().zip(runcs).enumerate();
        differences.extend(
            pairs
                .filter(|(_, (ours, runcs))| ours != runcs)
                .map(|d| format!("{life:.20}: {d:?}")),
        );
    }
    assert!(differences.is_empty(), "{differences:#?}");
    let log = logs::supervisor("default")? + &node.log();
    assert!(!log.contains("panicked"), "{log}");
    node.wait_until_empty()
}
