//! Takes out of a VM's log whatever may have come from a pod's spec or memory.

/// An error without its details, which may quote a command, a hook's output or a value. What was being
/// done stays, and so does the number of a system error.
fn headline(error: &str) -> String {
    let Some(end) = error.find([':', '\\', '/']) else {
        return error.into();
    };
    let number = error
        .strip_suffix(')')
        .and_then(|it| it.rsplit_once("(os error "));
    let number = number.and_then(|(_, number)| number.parse::<u8>().ok());
    let number = number.map(|number| format!(" (os error {number})"));
    format!(
        "{} …{}",
        error[..end].trim_end(),
        number.unwrap_or_default()
    )
}

/// One of Squeezy's own lines, with only the headline of its message and its cause.
fn own_line(line: &str) -> String {
    let mut is_escaped = false;
    let parts = line.split(|c| {
        let is_quote = c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_quote
    });
    let mut parts = Vec::from_iter(parts.map(String::from));
    // Every second part is a quoted value, and the part before it ends with its key.
    for pair in parts.chunks_exact_mut(2) {
        if pair[0].ends_with(" msg=") || pair[0].ends_with(" cause=") {
            pair[1] = headline(&pair[1]);
        }
    }
    parts.join("\"")
}

/// Any other line, without the registers of a kernel's crash report.
fn other_line(line: &str) -> String {
    let is_hex = |word: &str| word.len() == 16 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let words = line
        .split(' ')
        .map(|word| if is_hex(word) { "-" } else { word });
    Vec::from_iter(words).join(" ")
}

pub fn scrub(log: &str) -> String {
    let lines = log.lines().filter(|line| !line.contains("] Code: "));
    let lines = lines.map(|line| match line.contains(" level=") {
        true => own_line(line) + "\n",
        false => other_line(line) + "\n",
    });
    lines.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_keeps_its_places_and_loses_its_registers() {
        let crash = "[ 1.0] RIP: 0010:copy+0x10/0x20\r\n[ 1.0] Code: 73 65 63\r\n\
                     [ 1.0] RAX: 7365637265742121 RBX: 0000000000000001\r\n";
        let expected = "[ 1.0] RIP: 0010:copy+0x10/0x20\n[ 1.0] RAX: - RBX: -\n";
        assert_eq!(scrub(crash), expected);
    }

    #[test]
    fn an_error_keeps_what_was_being_done() {
        for (line, expected) in [
            (
                r#"msg="not created" pod="a cause=" cause="exec \"a\\\" secret\": no (os error 2)" n=1"#,
                r#"msg="not created" pod="a cause=" cause="exec … (os error 2)" n=1"#,
            ),
            (
                r#"msg="run the hook: secret" pod=a"#,
                r#"msg="run the hook …" pod=a"#,
            ),
        ] {
            let whole = |rest| format!("time=0 level=warn {rest}\n");
            assert_eq!(scrub(&whole(line)), whole(expected));
        }
    }
}
