//! An amount of memory, read and written in Kubernetes' units.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Sub};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};

/// A number of bytes. Addition and subtraction saturate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Size(u64);

impl Size {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);
    /// The unit of plugging.
    pub const BLOCK: Self = Self::mib(2);

    pub const fn new(bytes: u64) -> Self {
        Self(bytes)
    }

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub const fn bytes(self) -> u64 {
        self.0
    }

    /// Formats the size in the largest unit that divides it exactly.
    pub fn exact(self) -> String {
        let units = [(40, "Ti"), (30, "Gi"), (20, "Mi"), (10, "Ki")];
        let whole = |(shift, _): &(u32, &str)| self.0 > 0 && self.0.trailing_zeros() >= *shift;
        let (shift, unit) = units.into_iter().find(whole).unwrap_or((0, ""));
        format!("{}{unit}", self.0 >> shift)
    }

    pub fn round_down(self, unit: Self) -> Self {
        Self(self.0 - self.0 % unit.0)
    }

    pub fn round_up(self, unit: Self) -> Self {
        (self + Self(unit.0 - 1)).round_down(unit)
    }
}

/// Converts an OCI spec's memory limit, where zero and negative numbers mean no limit.
pub fn memory_limit(oci: Option<i64>) -> Option<Size> {
    let bytes = u64::try_from(oci?).ok()?;
    (bytes > 0).then_some(Size(bytes))
}

impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Size {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Sum for Size {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
        f.pad(&match units.iter().find(|(shift, _)| self.0 >> shift > 0) {
            None => format!("{} B", self.0),
            Some((shift, unit)) if self.0.trailing_zeros() >= *shift => {
                format!("{} {unit}", self.0 >> shift)
            }
            Some((shift, unit)) => format!("{:.1} {unit}", self.0 as f64 / (1u64 << shift) as f64),
        })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseSizeError {
    #[error("{0:?} is not a size: write it like 512Mi, 8 GiB, 100M or 1048576")]
    Malformed(String),
    #[error("{0:?} is ambiguous, since Kubernetes reads m as a thousandth: write Mi or M")]
    Ambiguous(String),
    #[error("{0:?} is too large")]
    TooLarge(String),
}

fn multiplier(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    if unit.is_empty() {
        return Some(1);
    }
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000), |p| (p, 1024));
    let mut powers = ["k", "m", "g", "t", "p", "e"].into_iter().zip(1..);
    let (_, power) = powers.find(|(name, _)| *name == prefix)?;
    Some(u128::pow(base, power))
}

impl FromStr for Size {
    type Err = ParseSizeError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let malformed = || ParseSizeError::Malformed(text.into());
        let too_large = || ParseSizeError::TooLarge(text.into());
        let trimmed = text.trim();
        let unit = trimmed.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &trimmed[..trimmed.len() - unit.len()];
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.is_empty() || fraction.contains('.') {
            return Err(malformed());
        }
        if unit.trim() == "m" {
            return Err(ParseSizeError::Ambiguous(text.into()));
        }
        let multiplier = multiplier(unit.trim()).ok_or_else(malformed)?;
        let digits = [whole, fraction].concat();
        let digits: u128 = digits.parse().map_err(|_| too_large())?;
        let scale = u32::try_from(fraction.len()).ok();
        let scale = scale.and_then(|len| 10u128.checked_pow(len));
        let bytes = digits.checked_mul(multiplier).ok_or_else(too_large)?;
        let bytes = bytes.div_ceil(scale.ok_or_else(malformed)?);
        u64::try_from(bytes).map(Self).map_err(|_| too_large())
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Size;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a size, such as \"512Mi\" or a number of bytes")
            }

            fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Size, E> {
                Ok(Size(bytes))
            }

            fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Size, E> {
                let negative = |_| E::invalid_value(de::Unexpected::Signed(bytes), &self);
                u64::try_from(bytes).map(Size).map_err(negative)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn reads_sizes_as_people_type_them() {
        for (text, bytes) in [
            ("512Mi", 512 << 20),
            ("512MiB", 512 << 20),
            ("8 GiB", 8 << 30),
            ("8gib", 8 << 30),
            ("1.5Gi", 3 << 29),
            ("100M", 100_000_000),
            ("100 MB", 100_000_000),
            (" 4096 ", 4096),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn says_what_is_wrong() {
        let error = |text: &str| text.parse::<Size>().unwrap_err();
        assert_eq!(error("512m"), ParseSizeError::Ambiguous("512m".into()));
        assert_eq!(error("16Ei"), ParseSizeError::TooLarge("16Ei".into()));
        for text in ["", "Mi", "-1", "1.2.3G", "1,5G", "5 apples", "5i"] {
            assert_eq!(error(text), ParseSizeError::Malformed(text.into()));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn what_is_shown_reads_back_nearly(bytes in 0..1u64 << 60) {
            let read: Size = Size(bytes).to_string().parse().unwrap();
            prop_assert!(read.0.abs_diff(bytes) <= bytes / 19);
        }

        #[test]
        fn the_exact_form_reads_back(number in 0..1u64 << 20, shift in 0..44) {
            let size = Size(number << shift);
            prop_assert_eq!(size.exact().parse(), Ok(size));
        }

        #[test]
        fn rounding_gives_the_next_whole_block(bytes in 0..1u64 << 60) {
            let rounded = Size(bytes).round_up(Size::BLOCK).0;
            prop_assert_eq!(rounded, bytes.next_multiple_of(Size::BLOCK.0));
        }
    }
}
