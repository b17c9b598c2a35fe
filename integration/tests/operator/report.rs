//! `squeezy report`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use squeezy_integration::cri::{Cri, api};
use squeezy_integration::{Output, Size, on_host};

use crate::{check, failure, squeezy};

const SECRET: &str = "hunter2hunter2";

#[test]
fn it_tells_what_has_happened_and_has_no_secret_of_a_pod() -> Result<()> {
    let cri = Cri::start()?;
    let node = &cri.node;
    let config = node.sleep_config(3600)?;
    node.set_config(&(config + "vm.idle_seconds = 0"))?;
    let start = |namespace: &str| {
        let pod = cri.pod(namespace).in_namespace(namespace);
        pod.annotation("io.containerd.squeezy.note", SECRET).run()
    };
    let pods = [start("gone")?, start("shop")?];
    for pod in &pods {
        let volume = pod.volume("secret", "password")?;
        fs::write(volume.join("key"), SECRET)?;
        let container = |name, script: &str| {
            let spec = pod.container(name, &format!("{script} # {SECRET}"));
            spec.mount_read_only(&volume, "/password").edit(|config| {
                let variables = ["PASSWORD", "PATH"].map(|key| api::KeyValue {
                    key: key.into(),
                    value: format!("/bin:/{SECRET}"),
                });
                config.envs.extend(variables);
            })
        };
        let keeper = "kept=$(cat /password/key); echo $kept | tee /copy /dev/stderr; sleep 999";
        let keeper = container("keeper", keeper).start()?;
        keeper.wait_for_log(SECRET)?;
        assert_ne!(keeper.try_sh(&format!("exec /missing {SECRET}"))?.code, 0);
        let hog = container("hog", "exec workload 'touch 64'").limit(Size::mib(16));
        assert_eq!(hog.start()?.wait()?.exit_code, 137);
        assert_eq!(
            container("crash", "sh -c 'kill -SEGV $$'; exit")
                .start()?
                .wait()?
                .exit_code,
            139
        );
        // A whole command in place of a program is a common mistake.
        let whole = format!("mysql --password {SECRET}");
        let broken = container("broken", "").edit(|config| config.command[0] = whole.clone());
        let exec = node.command(&[
            "-n",
            "k8s.io",
            "task",
            "exec",
            "--exec-id",
            "e",
            &keeper.id,
            &whole,
        ]);
        assert!(Output::of(&exec, b"")?.stderr.contains(SECRET));
        assert!(broken.start().is_err());
    }
    let sysctl = [("net.ipv4.tcp_fastopen_key".into(), SECRET.into())];
    let refused = cri.pod("sysctl").in_namespace("shop");
    let refused = refused.edit(|pod| pod.linux.get_or_insert_default().sysctls.extend(sysctl));
    assert!(refused.run().is_err());
    squeezy("sleep shop")?.success()?;
    let [gone, _shop] = pods;
    gone.remove()?;
    squeezy_integration::eventually(|| node.vm())?;

    let (archive, dir) = (node.path("report.tar.gz"), node.path("unpacked"));
    let command = check::command(node).replacen("check", "report", 1) + &format!(" -o {archive:?}");
    on_host(&format!(
        "export LEAK={SECRET}; {}",
        crate::typed(&command)?
    ))?;
    assert_eq!(archive.metadata()?.permissions().mode() & 0o777, 0o600);
    assert!(failure(&command, 1)?.contains("exists already"));
    on_host(&format!(
        "mkdir {dir:?}; cd {dir:?}; tar --strip-components 1 -xf {archive:?}
         grep ^squeezy versions.txt; grep ^containerd versions.txt; grep '^ok *boot' check.txt
         grep idle_seconds config.toml; grep cache_seconds config-effective.toml
         grep 'keeper *asleep' ls.txt; grep saved_bytes ls.json; grep oom_kills metrics.txt
         grep MemTotal host/proc/meminfo; grep Linux host/proc/version
         for pool in gone shop; do
             grep \"OOM kill.*k8s.io/$pool .*hog\" vms/*/supervisor.log
             grep \"not created.*k8s.io/$pool .*broken\" vms/*/supervisor.log
         done"
    ))?;
    let found = Output::of_script(&format!("grep -r {SECRET} {dir:?}"))?;
    assert_eq!(found.code, 1, "{found:?}");
    Ok(())
}
