//! `squeezy snapshots`.

use std::time::SystemTime;

use anyhow::{Result, bail};
use serde_json::json;
use squeezy_config::Config;
use squeezy_snapshots::{Snapshot, Store};

use crate::arguments::Snapshots;
use crate::output::{print, print_json, table};

/// How much of an id the table shows.
const SHORT_ID: usize = 12;

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn show(store: &Store, all: Vec<Snapshot>, as_json: bool) -> Result<()> {
    if as_json {
        let all = all.into_iter().map(|Snapshot { id, info, size, .. }| {
            json!({
                "id": id, "pool": info.pool, "container": info.container, "image": info.image,
                "bytes": size.bytes(), "uses": info.uses,
                "created": time(info.created), "last_used": time(info.last_used),
            })
        });
        let all = Vec::from_iter(all);
        return print_json(&json!({"max_bytes": store.max_size.bytes(), "snapshots": all}));
    }
    let heading = [
        "ID",
        "POOL",
        "TAKEN OF",
        "IMAGE",
        "SIZE",
        "USES",
        "LAST USED",
    ];
    let rows = all.into_iter().map(|Snapshot { id, info, size, .. }| {
        [
            id[..SHORT_ID].into(),
            info.pool,
            info.container,
            info.image.unwrap_or("-".into()),
            size.to_string(),
            info.uses.to_string(),
            time(info.last_used),
        ]
    });
    print(&table([heading.map(String::from)].into_iter().chain(rows)))
}

pub fn run(arguments: &Snapshots) -> Result<()> {
    let config = Config::load(arguments.file.path.as_deref())?;
    let store = Store {
        dir: config.snapshots().directory.clone(),
        max_size: config.snapshots().max_size,
    };
    let mut all = store.list()?;
    if let Some(start) = &arguments.remove {
        all.retain(|snapshot| snapshot.id.starts_with(start));
        match all.len() {
            0 => bail!("no snapshot's id starts with {start:?}"),
            1 => {}
            count => bail!("{count} snapshots' ids start with {start:?}"),
        }
    } else if !arguments.remove_all {
        return show(&store, all, arguments.format.json);
    }
    Ok(all.iter().try_for_each(|snapshot| store.remove(snapshot))?)
}
