//! Limits on the config file's shape, below which its time and memory grow in proportion to its size.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use crate::Config;

/// How many tables and arrays one header or one key with its value may nest.
const MAX_DEPTH: usize = 32;
const MAX_TOKEN_BYTES: usize = 8 << 10;
const MAX_SYSCTL_BYTES: usize = 8 << 20;

/// Each pool has a copy of the sysctls that it inherits.
pub fn check_sysctls(config: &Config) -> Result<(), String> {
    let add = |sum: usize, bytes| Some(sum + bytes).filter(|sum| *sum <= MAX_SYSCTL_BYTES);
    let sum = config
        .all_vms()
        .map(|vm| vm.sysctls.bytes())
        .try_fold(0, add);
    let cause = ": the sysctls of all pools, with those that they inherit, are more than 8 MiB";
    sum.map(drop).ok_or(cause.into())
}

/// This comes before the parser, which is recursive. An error has the offset in `text`, and a cause
/// that quotes none of it.
pub fn check_text(text: &str) -> Result<(), (usize, String)> {
    // The depth just inside each bracket that is open.
    let (mut depth, mut open) = (0, Vec::new());
    for token in Source::new(text).lex() {
        match token.kind() {
            TokenKind::Comment | TokenKind::Whitespace => continue,
            TokenKind::Dot => depth += 1,
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => {
                depth += 1;
                open.push(depth);
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => drop(open.pop()),
            TokenKind::Comma => depth = open.last().copied().unwrap_or(depth),
            TokenKind::Newline if open.is_empty() => depth = 0,
            _ => {}
        }
        let cause = match token.span().len() {
            _ if depth > MAX_DEPTH => format!("tables are nested more than {MAX_DEPTH} deep"),
            ..=MAX_TOKEN_BYTES => continue,
            _ => "a key or a value is longer than 8 KiB".into(),
        };
        return Err((token.span().start(), cause));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::parse::parse;

    #[test]
    fn depth_is_refused_however_it_is_written() {
        let key = ["a"; 20].join(".");
        for text in [
            format!(
                "a = {}1{}",
                format!("{{{key} = ").repeat(70),
                "}".repeat(70)
            ),
            format!("{} = 1", ["a"; 9999].join(".")),
            format!("[{}]", ["a"; 9999].join(".")),
            format!("a = {}", "[".repeat(9999)),
            format!("a = {}", "{b = 1, a = ".repeat(9999)),
        ] {
            let error = parse(format!("[vm.sysctls]\n{text}").as_bytes()).unwrap_err();
            assert_eq!(error, ":2: tables are nested more than 32 deep");
        }
    }

    #[test]
    fn a_long_value_is_refused_unquoted_and_a_long_comment_or_table_is_not() {
        let long = "a.[{".repeat(9999);
        let error = parse(format!("vm.kernel = '/{long}'").as_bytes()).unwrap_err();
        assert_eq!(error, ":1: a key or a value is longer than 8 KiB");
        let pools = String::from_iter((0..999).map(|n| format!("p{n}.vm = {{ cpus = 1 }}, ")));
        assert!(parse(format!("# {long}\npools = {{ {pools} a = {{}} }}").as_bytes()).is_ok());
    }
}
