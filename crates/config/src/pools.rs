//! How the config names pools.

use std::borrow::Borrow;

use serde::{Deserialize, Serialize};

/// A pattern for pools: `NAMESPACE`, `NAMESPACE/KUBERNETES_NAMESPACE` or `NAMESPACE/*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Pattern(String);

fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    !text.is_empty() && text.chars().all(is_allowed)
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (outer, inner) = text.split_once('/').unwrap_or((&text, "*"));
        if is_name(outer) && (inner == "*" || is_name(inner)) {
            return Ok(Self(text));
        }
        Err(format!(
            "{text:?} is not a pool: write it like default, k8s.io/NAMESPACE or k8s.io/*"
        ))
    }
}

impl Borrow<str> for Pattern {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl Pattern {
    /// The patterns that match a tenant, the widest first.
    pub fn matching(tenant: &str) -> [String; 2] {
        let namespace = tenant.split('/').next().unwrap_or_default();
        [format!("{namespace}/*"), tenant.into()]
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, tenant: &str) -> bool {
        Self::matching(tenant).contains(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_whole_names_only() {
        for (pattern, tenant, expected) in [
            ("k8s.io/ops", "k8s.io/ops", true),
            ("k8s.io/ops", "k8s.io/ops2", false),
            ("k8s.io", "k8s.io/ops", false),
            ("k8s.io/*", "k8s.io/ops", true),
            ("k8s.io/*", "k8s.io", true),
            ("k8s/*", "k8s.io/ops", false),
        ] {
            let parsed = Pattern::try_from(pattern.to_owned()).unwrap();
            assert_eq!(parsed.matches(tenant), expected, "{pattern} {tenant}");
        }
    }

    #[test]
    fn one_that_could_never_match_is_refused() {
        for text in ["", "*", "a/", "a/b/c", "a/b*", "default:split", " a"] {
            assert!(Pattern::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
