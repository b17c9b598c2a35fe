//! Adds labels to rbpf's assembler, whose jumps take only a distance.

use std::collections::HashMap;
use std::io;

/// A line `NAME:` defines a label, and a jump that ends in `@NAME` goes forward to that label.
pub fn assemble(source: &str) -> io::Result<Vec<u8>> {
    let (mut labels, mut instructions, mut next) = (HashMap::new(), Vec::new(), 0_usize);
    let lines = source.lines().map(str::trim);
    for line in lines.filter(|line| !line.is_empty()) {
        if let Some(label) = line.strip_suffix(':') {
            labels.insert(label, next);
        } else {
            next += if line.starts_with("lddw") { 2 } else { 1 };
            instructions.push((line, next));
        }
    }
    let resolve = |(line, next): (&str, usize)| match line.split_once('@') {
        None => Ok(line.to_owned()),
        Some((jump, label)) => match labels.get(label).and_then(|at| at.checked_sub(next)) {
            Some(distance) => Ok(format!("{jump}+{distance}")),
            None => Err(io::Error::other(format!("no later label {label}"))),
        },
    };
    let lines: io::Result<Vec<_>> = instructions.into_iter().map(resolve).collect();
    rbpf::assembler::assemble(&lines?.join("\n")).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_counts_a_wide_load_twice() {
        let labelled = assemble("jeq r1, 0, @end\n lddw r0, 1\n\n end:\n exit").unwrap();
        assert_eq!(
            labelled,
            assemble("jeq r1, 0, +2\nlddw r0, 1\nexit").unwrap()
        );
        assert!(assemble("back:\n ja @back").is_err());
    }
}
