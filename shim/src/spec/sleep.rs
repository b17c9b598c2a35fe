//! The annotations by which a pod steers its sleep.

use oci_spec::runtime::Spec;
use squeezy_config::{SLEEP_AFTER_ANNOTATION, SLEEP_ANNOTATION};
use squeezy_error::{Error, Result};

use super::{MAX_NAME_CHARS, annotation};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sleep {
    AsItsPool,
    Never,
    AfterSeconds(u32),
}

impl Sleep {
    pub fn of(spec: &Spec) -> Result<Self> {
        let [may, after] = [SLEEP_ANNOTATION, SLEEP_AFTER_ANNOTATION];
        Self::parse(annotation(spec, may), annotation(spec, after))
    }

    fn parse(may: Option<&str>, after: Option<&str>) -> Result<Self> {
        let after = after.map(|text| {
            let wanted = "whole seconds, such as \"90\", or a time such as \"90s\" or \"1h30m\"";
            seconds(text).ok_or_else(|| invalid(SLEEP_AFTER_ANNOTATION, text, wanted))
        });
        match (may.unwrap_or("true"), after.transpose()?) {
            ("false", _) | ("true", Some(0)) => Ok(Self::Never),
            ("true", after) => Ok(after.map_or(Self::AsItsPool, Self::AfterSeconds)),
            (other, _) => Err(invalid(SLEEP_ANNOTATION, other, "\"true\" or \"false\"")),
        }
    }

    /// The pod's own idle time.
    pub fn own_seconds(self) -> Option<u32> {
        match self {
            Self::AfterSeconds(seconds) => Some(seconds),
            _ => None,
        }
    }
}

fn seconds(text: &str) -> Option<u32> {
    // The library also knows months and years, and panics on the longest times.
    let is_plain = text.len() <= 16 && text.chars().all(|c| "0123456789smhd".contains(c));
    let time = is_plain.then(|| humantime::parse_duration(text).ok())?;
    let time = time.filter(|time| time.subsec_nanos() == 0);
    (text.parse().ok()).or_else(|| time?.as_secs().try_into().ok())
}

fn invalid(key: &str, value: &str, wanted: &str) -> Error {
    let value = String::from_iter(value.chars().take(MAX_NAME_CHARS));
    Error::Invalid(format!(
        "the annotation {key} is {value:?}, and must be {wanted}"
    ))
}

#[cfg(test)]
mod tests {
    use super::Sleep::*;
    use super::*;

    #[test]
    fn a_time_is_seconds_or_has_units_and_an_opt_out_wins() {
        for (may, after, expected) in [
            (None, None, AsItsPool),
            (None, Some("90"), AfterSeconds(90)),
            (Some("true"), Some("1h30m"), AfterSeconds(5400)),
            (None, Some("0"), Never),
            (None, Some("0s"), Never),
            (Some("false"), Some("5"), Never),
        ] {
            assert_eq!(Sleep::parse(may, after), Ok(expected));
        }
    }

    #[test]
    fn anything_else_names_its_annotation() {
        for text in [
            "-1",
            "1.5",
            "500ms",
            "5M",
            "soon",
            "4294967296",
            "99999d",
            "18446744073709551615s1000ms",
        ] {
            let error = Sleep::parse(None, Some(text)).unwrap_err().to_string();
            assert!(error.contains("sleep-after is"), "{error}");
        }
        assert!(Sleep::parse(Some("no"), None).is_err());
    }
}
