//! Real programs that lean on their node: on a server's socket, and on events for the host's changes.

use std::fs;

use anyhow::Result;
use squeezy_integration::image::Image;
use squeezy_integration::{Node, Session, on_host};

use crate::{TIMEOUT, offline};

fn debian_node() -> Result<Node> {
    let node = Node::start()?;
    node.import(&Image::debian()?, "default").map(|()| node)
}

fn wait_for_line(session: &mut Session, text: &str) -> Result<()> {
    while !session.line_within(TIMEOUT)?.contains(text) {}
    Ok(())
}

/// PostgreSQL's peer authentication goes by the caller's uid.
#[test]
fn psql_reaches_a_database_on_the_node_as_its_own_user_and_again_after_a_restart() -> Result<()> {
    let node = debian_node()?;
    let sockets = node.path("sockets");
    on_host(&format!("mkdir -m 1777 {sockets:?}"))?;
    node.set_config(&format!("security.host_sockets = [{sockets:?}]"))?;
    let run = |id, on_runc| {
        anyhow::Ok(offline(&node, id, on_runc)?.mount(&sockets, "/run/postgresql", "rbind:rw"))
    };
    run("server", true)?.detach(&["sleep", "infinity"])?;
    let restart = "pg_ctlcluster $(ls /etc/postgresql) main restart >/dev/null 2>&1 </dev/null";
    let ask =
        "su postgres -c \"psql -Atc 'select current_user, count(*) from generate_series(1, 9)'\"
               psql -U postgres -c '' 2>&1 | grep -o 'Peer authentication failed'";
    for (id, on_runc) in [("runc", true), ("ours", false)] {
        run(id, on_runc)?.detach(&["sleep", "infinity"])?;
        for _ in 0..2 {
            node.exec("server", restart)?.success()?;
            let said = node.exec(id, ask)?.success()?;
            assert_eq!(said, "postgres|9\nPeer authentication failed", "{id}");
        }
        node.remove(id)?;
    }
    node.remove("server")
}

#[test]
fn a_development_server_reloads_when_the_host_saves_a_file() -> Result<()> {
    let node = debian_node()?;
    for (id, on_runc) in [("runc", true), ("ours", false)] {
        let dir = node.path(id);
        fs::create_dir_all(dir.join("lib"))?;
        fs::write(
            dir.join("main.js"),
            "require('./lib/word'); setInterval(() => {}, 1e6)",
        )?;
        let program = |word| format!("console.log('the word is {word}')");
        fs::write(dir.join("lib/word.js"), program("one"))?;
        let run = offline(&node, id, on_runc)?.mount(&dir, "/app", "rbind:ro");
        let arguments = ["node", "--watch-path=/app", "/app/main.js"];
        let mut server = Session::start(run.command(&arguments))?;
        wait_for_line(&mut server, "the word is one")?;
        fs::write(dir.join("lib/word.js"), program("two"))?;
        wait_for_line(&mut server, "the word is two")?;
        // Many editors write a new file, and rename it.
        fs::write(dir.join("lib/.new"), program("three"))?;
        fs::rename(dir.join("lib/.new"), dir.join("lib/word.js"))?;
        wait_for_line(&mut server, "the word is three")?;
        node.remove(id)?;
    }
    Ok(())
}
