//! What programs expect of any file system.

use anyhow::Result;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Session, blocked, eventually, on_host};

use crate::{Frozen, dir, small_disk};

#[test]
fn links_unnamed_files_and_inode_numbers_are_as_on_runc() -> Result<()> {
    let cri = Cri::start()?;
    let script = "set -e; for dir in /etc /v; do
            cd $dir
            echo x >p; ln p q; stat q >/dev/null; rm p; cat q
            ln q r; echo y >s; mv s q; cat r q; rm r q
            workload \"tmpfile $dir named\" </dev/null; cat named; echo; stat -c %h named
            mkdir d; touch d/f; cp /bin/busybox d/run; chmod 4777 d/run
            su user -c ': >d/run'; stat -c %a d/run
        done
        echo >>/etc/group; ln /etc/passwd /opaque/linked; rm /etc/passwd; wc -l </opaque/linked
        workload 'wrong-inodes /opaque' 'wrong-inodes /etc/d' 'wrong-inodes /bin' 'wrong-inodes /v' </dev/null";
    let expected = "x\nx\ny\nok \nnamed\n1\n777\n".repeat(2) + "2" + &"\nok ".repeat(4);
    for (handler, disks) in [("runc", "none"), ("squeezy", "none"), ("squeezy", "all")] {
        cri.node
            .set_config(&format!("vm.scratch_disk = '{disks}'"))?;
        let pod = cri.pod(&format!("{handler}-{disks}")).on(handler).run()?;
        let container = pod
            .container("app", script)
            .mount(&pod.volume("empty-dir", "v")?, "/v");
        assert_eq!(container.output()?, expected, "{handler} with {disks}");
    }
    Ok(())
}

#[test]
fn a_user_can_work_on_a_file_system_that_has_no_acls() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    on_host(&format!(
        "mount -t ramfs -o mode=777 none {dir:?}; echo roots >{dir:?}/f"
    ))?;
    let script = "su user -c 'cd /v && cat f && mkdir d && echo own >d/f && cat d/f && ! echo >>f'";
    let output = node.run("a").mount(&dir, "/v", "rbind:rw").sh(script)?;
    assert!(output.stderr.contains("Permission denied"), "{output:?}");
    assert_eq!(output.success()?, "roots\nown");
    Ok(())
}

#[test]
fn an_acl_and_a_time_that_is_set_after_a_mapped_write_count() -> Result<()> {
    let node = Node::start()?;
    let script = "cd /tmp; echo secret >f; su user -c 'cat f'
        workload 'set-mode-by-acl f 600' </dev/null; su user -c 'cat f' 2>&1 | grep -o denied
        (echo file open f rw; echo file poke 1; until [ -e set ]; do sleep 0.1; done) | workload |
            (read -r opened; read -r poked; touch -d @5 f; touch set; cat)
        stat -c %Y f";
    assert_eq!(
        node.run("a").sh(script)?.success()?,
        "secret\nok \ndenied\n5"
    );
    Ok(())
}

#[test]
fn a_file_that_is_looked_up_during_its_creation_keeps_its_name() -> Result<()> {
    let node = Node::start()?;
    let disk = small_disk(&node, "v", 16)?;
    let script = "echo ready; read _; exec 3>/v/f; readlink /proc/1/fd/3; read _";
    let run = node.run("a").mount(&disk, "/v", "rbind:rw");
    let mut creator = Session::start(run.command(&["sh", "-c", script]))?;
    assert_eq!(creator.line()?, "ready");

    // The host answers the creator's lookup, and holds its create up.
    let frozen = Frozen::new(disk)?;
    creator.send("")?;
    for _ in 0..2 {
        blocked::in_function(&node, "a", |name| name == "request_wait_answer")?;
    }
    let mut other = Session::start(node.exec_command("a", &["stat", "-c", "%n", "/v/f"]))?;
    eventually(|| {
        node.exec("a", "grep -q '^State:.D' /proc/$(pidof stat)/status")?
            .success()
    })?;
    drop(frozen);
    assert_eq!([creator.line()?, other.line()?], ["/v/f"; 2]);
    Ok(())
}
