//! Ordinary services find what they expect of their limits.

use anyhow::Result;
use squeezy_integration::Size;
use squeezy_integration::cri::Cri;

use crate::IDLE;

#[test]
fn a_jvm_sizes_its_heap_by_its_limit() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("jvm").run()?;
    let script = "/usr/lib/jvm/default-java/bin/java -XX:+PrintFlagsFinal -version 2>&1 |
                  awk '$2 == \"MaxHeapSize\" { print $4 }'";
    let jvm = pod.container("app", script).with_host_programs();
    let heap = Size::new(jvm.limit(Size::mib(512)).output()?.parse()?);
    assert_eq!(heap, Size::mib(128));

    // All but the latest JDKs ignore their limits unless this file names each of these.
    let listed = "awk '$4 == 1 && /^(cpu|cpuacct|cpuset|memory)\\t/' /proc/cgroups | wc -l";
    assert_eq!(pod.container("older", listed).output()?, "4");
    Ok(())
}

#[test]
fn three_pods_of_one_user_have_800_threads_each() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.max_memory = '4Gi'")?;
    for name in ["a", "b", "c"] {
        let pod = cri.pod(name).run()?;
        let app = pod.container("app", "exec workload 'threads 800' pause");
        assert_eq!(app.as_user(1000).start()?.wait_for_log(" ")?, "ok ");
    }
    Ok(())
}

#[test]
fn a_pods_sysctls_go_before_the_configs_and_stay_its_own() -> Result<()> {
    let cri = Cri::start()?;
    cri.node
        .set_config("vm.sysctls = { net.core.somaxconn = 77, kernel.shmmni = 99 }")?;
    let with = |pod: &str, own: &[(&str, &str)]| {
        let own = own.iter().map(|&(name, value)| (name.into(), value.into()));
        let pod = cri
            .pod(pod)
            .edit(|config| config.linux.get_or_insert_default().sysctls = own.collect());
        pod.run()
    };
    for name in ["net.ipv4.tcp_mem", "kernel.shmnope", "vm.swappiness"] {
        let error = with(name, &[(name, "1")]).err().unwrap().to_string();
        assert!(
            error.contains("linux.sysctl") && error.contains(&format!("\"{name}")),
            "{error}"
        );
    }
    let tuned = with(
        "tuned",
        &[("net.core.somaxconn", "5"), ("kernel/shmmni", "6")],
    )?;
    for (pod, expected) in [(tuned, "5\n6"), (cri.pod("plain").run()?, "77\n99")] {
        let app = pod.container("app", IDLE).start()?;
        assert_eq!(
            app.sh("sysctl -n net.core.somaxconn kernel.shmmni")?,
            expected
        );
    }
    Ok(())
}
