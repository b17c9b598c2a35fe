//! What any Linux host offers a container. `make test-compat` compares all of it.

use anyhow::Result;
use squeezy_integration::{Node, on_host};

#[test]
fn a_container_with_no_network_has_a_loopback() -> Result<()> {
    let script = "echo here >/name; httpd -p 127.0.0.1:80; httpd -p '[::1]:81'
                  echo $(wget -qO- 127.0.0.1/name 'http://[::1]:81/name'; ls /sys/class/net)";
    let node = Node::start()?;
    assert_eq!(node.run("a").sh(script)?.success()?, "here here lo");
    Ok(())
}

#[test]
fn a_32_bit_program_runs() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("programs", "ro")?;
    on_host(&format!(
        "echo '.globl _start; _start: mov $1, %eax; mov $32, %ebx; int $0x80' |
         gcc -m32 -static -nostdlib -x assembler -o {:?} -",
        node.path("programs/exit")
    ))?;
    assert_eq!(node.run("a").flags(&volume).sh("/programs/exit")?.code, 32);
    Ok(())
}

#[test]
fn calls_sockets_and_files_that_runtimes_use_are_there() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    assert_eq!(workload.ask("call get_mempolicy zeros")?, "done");
    for (kind, names) in [
        (
            "files",
            "/proc/self/io /proc/self/schedstat /proc/self/loginuid /proc/self/numa_maps \
             /proc/pressure/memory /proc/diskstats /sys/devices/system/node/online",
        ),
        (
            "sockets",
            "AF_ALG AF_UNIX:diag IPPROTO_UDP:diag IPPROTO_SCTP IPPROTO_MPTCP NETLINK_XFRM",
        ),
        (
            "calls",
            "mbind ioprio_set landlock_restrict_self memfd_secret i386:futex_waitv i386:time",
        ),
    ] {
        let found = node.exec("a", &format!("workload 'sweep {kind}' </dev/null"))?;
        let found = found.success()?;
        for name in names.split(' ') {
            assert!(found.split(' ').any(|word| word == name), "no {name}");
        }
    }
    let read = "cat /proc/self/io /proc/pressure/cpu | cut -d' ' -f1";
    let read = node.exec("a", read)?.success()?;
    assert!(read.contains("read_bytes:") && read.contains("some"));
    Ok(())
}

#[test]
fn a_program_can_patch_code_that_it_is_running() -> Result<()> {
    let node = Node::with_config("vm.cpus = 2")?;
    node.run("a").workload()?.ask("patch-code 20000").map(drop)
}
