//! Services at work in pods. Each script in `services/` must print the same on both runtimes.

use anyhow::{Result, ensure};
use squeezy_integration::cri::{Cri, api};
use squeezy_integration::image::Image;
use squeezy_integration::{Size, eventually, source};

use crate::{DEBIAN, TIMEOUT};

/// `expected` is the script's last line, which shows that it did its work.
fn compare(script: &str, capabilities: &[&str], expected: &str) -> Result<()> {
    let cri = Cri::start()?;
    cri.node.import(&Image::debian()?, "k8s.io")?;
    let scripts = source("integration/tests/compat/services")?.canonicalize()?;
    let run = |handler| -> Result<String> {
        let pod = cri.pod(handler).on(handler).edit(|config| {
            config.dns_config.get_or_insert_default().servers = vec!["127.0.0.1".into()];
        });
        let pod = pod.run()?;
        let (data, command) = (
            pod.volume("empty-dir", "data")?,
            format!("exec bash /scripts/{script}.sh"),
        );
        let start = || {
            let app = pod.container("app", &command).edit(|config| {
                config.image.get_or_insert_default().image = DEBIAN.into();
                config.devices.push(api::Device {
                    container_path: "/dev/fuse".into(),
                    host_path: "/dev/fuse".into(),
                    permissions: "rw".into(),
                });
            });
            let app = app
                .mount_read_only(&scripts, "/scripts")
                .mount(&data, "/data");
            app.limit(Size::mib(512))
                .add_capabilities(capabilities)
                .start()
        };
        // CRI takes a moment to see a new image.
        let app = eventually(start)?;
        let (status, log) = (app.wait_within(TIMEOUT)?, app.log()?);
        ensure!(
            status.exit_code == 0 && log.ends_with(expected),
            "on {handler}: {log}"
        );
        Ok(log)
    };
    let (theirs, ours) = (run("runc")?, run("squeezy")?);
    println!("{ours}");
    assert_eq!(ours, theirs);
    Ok(())
}

#[test]
fn jvm() -> Result<()> {
    compare("jvm", &[], "MaxHeapSize=134217728")
}

#[test]
fn postgresql() -> Result<()> {
    compare(
        "postgresql",
        &[],
        "2000 transactions, and the books balance",
    )
}

#[test]
fn redis() -> Result<()> {
    compare("redis", &[], "20000 after a crash")
}

#[test]
fn nginx() -> Result<()> {
    compare("nginx", &[], "200 answers after a reload")
}

#[test]
fn mesh() -> Result<()> {
    compare(
        "mesh",
        &["NET_ADMIN", "NET_RAW"],
        "nft: 127.0.0.9:80 came to 15001",
    )
}

#[test]
fn tools() -> Result<()> {
    compare("tools", &["SYS_ADMIN", "NET_ADMIN"], "through FUSE")
}
