//! The bounds on the env files that are copied out of an emptyDir in the guest. The kubelet reads
//! such a file on the host, for a container's `fileKeyRef`.

use squeezy_util::Size;

/// How many env files are copied from one volume.
pub const MAX_FILES: usize = 32;
/// The limit on their total size.
pub const MAX_SIZE: Size = Size::new(256 << 10);
/// How many components a file's path may have.
pub const MAX_DEPTH: usize = 8;

/// Whether a file begins as the kubelet wants it to: with `NAME=`, after any comments.
pub fn is_env_file(data: &[u8]) -> bool {
    let mut lines = data.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with(b"#"));
    let name = first.and_then(|line| line.get(..line.iter().position(|byte| *byte == b'=')?));
    name.is_some_and(|name| !name.is_empty() && name.iter().all(u8::is_ascii_graphic))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_begins_with_a_variable_is_one() {
        for text in ["A=1", "\n # note\n\ta.b-c='x\ny'\n", "A=\r\n"] {
            assert!(is_env_file(text.as_bytes()), "{text:?}");
        }
        for text in ["", "# A=1", "=1", "a = 1", "text\nA=1", "\x7fELF\0A=1"] {
            assert!(!is_env_file(text.as_bytes()), "{text:?}");
        }
    }
}
