//! Files that are written through a shared mapping.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, Size, built, eventually, logs, on_host};

use crate::locks::{KINDS, attempt, in_pod, on_the_host, with_file};
use crate::{dir, small_disk, with_host_programs};

fn console_has(words: &str) -> Result<()> {
    eventually(|| on_host(&format!("grep '{words}' /run/squeezy/vms/*/console.log"))).map(drop)
}

#[test]
fn a_file_that_is_locked_and_mapped_has_one_kernel_whoever_comes_first() -> Result<()> {
    let node = Node::start()?;
    let dir = with_file(&node)?;
    let (mut ours, mut neighbour) = (
        in_pod(&node, "ours", "one", &dir)?,
        in_pod(&node, "neighbour", "one", &dir)?,
    );
    let mut outsiders = vec![on_the_host(&dir)?];
    for pool in ["two", "runc"] {
        outsiders.push(in_pod(&node, pool, pool, &dir)?);
    }
    for (index, outsider) in outsiders.iter_mut().enumerate() {
        for kind in KINDS {
            let answers = [
                // The outsider is first, and may share the file with a reader.
                attempt(outsider, kind, "shared"),
                attempt(&mut ours, kind, "shared"),
                ours.ask("file map r")?,
                ours.ask("file protect")?,
                ours.ask("file map rw")?,
                attempt(outsider, kind, "none"),
                // The VM is first.
                ours.ask("file map rw")?,
                attempt(outsider, kind, "shared"),
                attempt(&mut neighbour, kind, "shared"),
                attempt(&mut ours, kind, "none"),
                attempt(outsider, kind, "shared"),
                attempt(&mut neighbour, kind, "none"),
                attempt(outsider, kind, "shared"),
                // The mapping is older than the lock.
                attempt(&mut ours, kind, "shared"),
                attempt(outsider, kind, "none"),
            ];
            let expected = "done done done EAGAIN EAGAIN done \
                            done EAGAIN done done EAGAIN done done EAGAIN done";
            assert_eq!(answers.join(" "), expected, "{kind} with {index}");
            // LMDB's wait must not end in success if this VM crashes.
            if (index, kind) == (1, "posix") {
                attempt(&mut ours, kind, "shared");
                assert_eq!(outsider.ask("file wait posix shared")?, "ENOLCK");
            }
            ours.ask("file close")?;
            ours.ask("file open /v/f rw")?;
            // A close reaches the host after it has returned.
            attempt(outsider, kind, "shared");
            eventually(|| {
                ensure!(attempt(&mut ours, kind, "shared") == "done");
                Ok(())
            })?;
            attempt(&mut ours, kind, "none");
            attempt(outsider, kind, "none");
        }
    }
    console_has("in use outside this VM.*file=f .*one kernel at a time")?;
    outsiders
        .iter_mut()
        .try_for_each(|it| it.finish().map(drop))
}

/// SQLite's shell, with the database open.
struct Writer(Session);

impl Writer {
    fn start(node: &Node, id: &str, pool: Option<&str>, dir: &Path) -> Result<Self> {
        let command = match pool {
            Some(pool) => {
                let run = node.run(id).in_pool(pool).mount(dir, "/v", "rbind:rw");
                with_host_programs(run.flags(&["--rm"])).command(&["/usr/bin/sqlite3", "/v/db"])
            }
            None => {
                let mut sqlite = Command::new("sqlite3");
                sqlite.arg(dir.join("db"));
                sqlite
            }
        };
        Session::start(command).map(Self)
    }

    /// Returns whether it has reported a commit.
    fn insert(&mut self) -> Result<bool> {
        self.0
            .send("insert into t values (zeroblob(3000)); select 'committed';")?;
        Ok(self.0.line()? == "committed")
    }
}

#[test]
fn no_commit_to_sqlite_in_wal_mode_is_lost_across_a_drain_or_beside_the_host() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let sql = |text: &str| on_host(&format!("sqlite3 {dir:?}/db '{text}'"));
    sql("pragma journal_mode = wal; create table t (a)")?;
    let mut on_host_first = Writer::start(&node, "", None, &dir)?;
    assert!(on_host_first.insert()?);
    let mut old = Writer::start(&node, "old", Some("one"), &dir)?;
    assert!(!old.insert()? && on_host_first.insert()?);
    on_host_first.0.finish()?;
    let mut neighbour = Writer::start(&node, "neighbour", Some("one"), &dir)?;
    assert!(old.insert()? && neighbour.insert()?);
    neighbour.0.finish()?;

    on_host(&format!("{:?} drain --all", built("dist/bin/squeezy")?))?;
    let mut new = Writer::start(&node, "new", Some("one"), &dir)?;
    assert!(!new.insert()? && sql("insert into t values (1)").is_err());
    console_has("in use outside this VM.*file=db-shm")?;
    // The new VM has the log open, and has seen it shorter.
    for _ in 0..20 {
        assert!(old.insert()?);
    }
    old.0.finish()?;
    assert!(new.insert()?);
    new.0.finish()?;
    assert_eq!(
        sql("pragma integrity_check; select count(*) from t")?,
        "ok\n25"
    );
    Ok(())
}

#[test]
fn a_reader_of_a_read_only_volume_sees_each_commit_of_the_hosts() -> Result<()> {
    let node = Node::start()?;
    for mode in ["wal", "delete"] {
        let dir = dir(&node, mode)?;
        let mut host = Writer::start(&node, "", None, &dir)?;
        host.0.send(&format!(
            "pragma journal_mode = {mode}; create table t (a);"
        ))?;
        assert!(host.0.line()? == mode && host.insert()?);
        let run = with_host_programs(
            node.run(mode)
                .flags(&["--rm"])
                .mount(&dir, "/v", "rbind:ro"),
        );
        let mut reader = Session::start(run.command(&["/usr/bin/sqlite3", "/v/db"]))?;
        let mut count = || {
            reader
                .send("select count(*) from t;")
                .and_then(|()| reader.line())
        };
        for rows in 1..30 {
            // The reader sees the journal of a transaction that is under way.
            host.0
                .ask("begin; insert into t values (zeroblob(3000)); select 'ok';")?;
            assert_eq!(count()?, rows.to_string(), "{mode}");
            host.0.ask("commit; select 'ok';")?;
            if rows % 7 == 0 {
                host.0.send("pragma wal_checkpoint(restart);")?;
                host.0.line()?;
            }
            assert_eq!(count()?, (rows + 1).to_string(), "{mode}");
        }
        reader.finish()?;
    }
    Ok(())
}

#[test]
fn a_lock_file_guards_the_files_beside_it() -> Result<()> {
    let node = Node::start()?;
    let dir = with_file(&node)?;
    fs::write(dir.join("lock"), "")?;
    let (mut pod, mut host) = (in_pod(&node, "a", "one", &dir)?, on_the_host(&dir)?);
    pod.ask("file guard /v/lock")?;
    host.ask(&format!("file guard {}/lock", dir.display()))?;
    let mut turns = [&mut pod, &mut host];
    for turn in 0..20 {
        let who = &mut turns[turn % 2];
        assert_eq!(attempt(who, "flock", "exclusive"), "done");
        assert_eq!(who.ask("file peek")?, (48 + turn).to_string());
        who.ask(&format!("file poke {}", 49 + turn))?;
        attempt(who, "flock", "none");
    }
    Ok(())
}

#[test]
fn a_sparse_copy_has_what_was_just_written_through_a_mapping() -> Result<()> {
    let node = Node::start()?;
    let dir = small_disk(&node, "v", 32)?;
    let run = with_host_programs(node.run("a").mount(&dir, "/v", "rbind:rw"));
    let mut writer = run.kept_workload()?;
    for (top, copy) in [
        ("/v", "/usr/bin/cp f copy"),
        ("/v", "/usr/bin/tar -cSf - f | /usr/bin/tar -xO >copy"),
        ("/tmp", "/usr/bin/cp f copy"),
    ] {
        let sh = |script: &str| node.exec("a", &format!("cd {top}; {script}"))?.success();
        sh("rm -f f copy; truncate -s 4M f; cat f >/dev/null")?;
        writer.ask(&format!("file open {top}/f rw"))?;
        writer.ask("file poke 65")?;
        assert_eq!(
            sh(&format!("{copy}; head -c 1 copy"))?,
            "A",
            "{copy} in {top}"
        );
        writer.ask("file close")?;
    }
    Ok(())
}

#[test]
fn a_store_that_the_host_has_no_room_for_raises_sigbus_as_on_runc() -> Result<()> {
    let node = Node::start()?;
    let dir = small_disk(&node, "v", 8)?;
    for on_runc in [true, false] {
        let run = node.run("a").on_runc(on_runc).mount(&dir, "/v", "rbind:rw");
        let output = run.sh("workload 'rewrite /v/f map 2 1' 'rewrite /v/f map 16 1'; exit $?")?;
        assert_eq!((output.stdout.trim(), output.code), ("ok", 128 + 7));
        fs::remove_file(dir.join("f"))?;
    }
    Ok(())
}

#[test]
fn no_write_fails_beside_a_pod_that_fills_pipes_and_sockets() -> Result<()> {
    let node = &Node::with_config("vm.max_memory = '3Gi'")?;
    let dir = small_disk(node, "v", 128)?;
    let run = |id: &str, mib| node.run(id).limit(Size::mib(mib));
    let mut neighbour = run("neighbour", 1024)
        .flags(&["--cap-add", "CAP_SYS_RESOURCE"])
        .workload()?;
    let mut writers = Vec::new();
    for (id, how) in [("a", "map"), ("b", "map"), ("c", "write")] {
        writers.push((
            run(id, 256).mount(&dir, "/v", "rbind:rw").workload()?,
            id,
            how,
        ));
    }
    neighbour.ask("pipes 20000")?;
    for round in 1..=6 {
        neighbour.send("burst 700")?;
        for (writer, id, how) in &mut writers {
            for byte in [round, round + 100] {
                writer.send(&format!("rewrite /v/{id} {how} 16 {byte}"))?;
            }
        }
        for (writer, ..) in &mut writers {
            writer.answer().and_then(|_| writer.answer())?;
        }
        neighbour.answer()?;
    }
    let console = logs::console("default")?;
    for complaint in ["failed -12", "allocation failure"] {
        assert!(!console.contains(complaint), "{console}");
    }
    Ok(())
}
