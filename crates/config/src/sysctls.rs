//! The table `[vm.sysctls]`.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, Visitor};
use serde::{Deserialize, Serialize};
use squeezy_util::sysctl::{Scope, scope, with_dots};

/// The kernel takes no more in one write.
const MAX_VALUE_BYTES: usize = 4095;

/// Values for the guest's sysctls, by their names with dots.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct Sysctls(BTreeMap<String, String>);

impl Sysctls {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (String, String)> {
        self.0.clone().into_iter()
    }

    /// The length of its names and values.
    pub(crate) fn bytes(&self) -> usize {
        self.0
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum()
    }

    /// Takes from `other` each name that `self` does not set.
    pub(crate) fn or(self, mut other: Self) -> Self {
        other.0.extend(self.0);
        other
    }

    fn add(&mut self, name: String, value: &str) -> Result<(), &'static str> {
        check_name(&name)?;
        if value.is_empty() || value.len() > MAX_VALUE_BYTES || value.contains(['\n', '\0']) {
            return Err("the value must be one line, and not empty");
        }
        match self.0.insert(name, value.into()) {
            Some(_) => Err("it is set twice"),
            None => Ok(()),
        }
    }
}

fn check_name(name: &str) -> Result<(), &'static str> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
    let parts: Vec<_> = name.split('.').collect();
    let is_word = |part: &&str| !part.is_empty() && part.chars().all(is_allowed);
    match parts[..] {
        _ if parts.len() < 2 || !parts.iter().all(is_word) => {
            Err("a sysctl is named like vm.max_map_count")
        }
        ["net", _, "conf" | "neigh", link, _] if !["all", "default", "lo"].contains(&link) => {
            Err("each pod has its own interfaces: set it for `default` or `all`")
        }
        _ if scope(name) == Scope::Uts => Err("each pod sets its own"),
        _ => Ok(()),
    }
}

/// A visitor for the value or table under `name`. TOML nests an unquoted dotted name as tables.
struct Entry<'a> {
    name: String,
    into: &'a mut Sysctls,
}

impl<'de> Visitor<'de> for Entry<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.name.as_str() {
            "" => "a table",
            _ => "a whole number, or a string such as \"1024 65535\"",
        })
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        self.into.add(self.name, value).map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            let dot = if self.name.is_empty() { "" } else { "." };
            let name = format!("{}{dot}{}", self.name, with_dots(&key));
            let into = &mut *self.into;
            map.next_value_seed(Entry { name, into })?;
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Entry<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Deserialize<'de> for Sysctls {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (name, mut sysctls) = (String::new(), Self::default());
        let into = &mut sysctls;
        from.deserialize_map(Entry { name, into })?;
        Ok(sysctls)
    }
}

#[cfg(test)]
mod tests {
    use crate::parse::parse;

    fn of(text: &str, tenant: &str) -> String {
        let sysctls = parse(text.as_bytes()).unwrap().vm_of(tenant).sysctls;
        let pairs = sysctls
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        pairs.collect::<Vec<_>>().join(",")
    }

    #[test]
    fn a_name_can_be_written_in_any_of_the_usual_ways() {
        for line in [
            "vm.max_map_count = 262144",
            "'vm.max_map_count' = '262144'",
            "'vm/max_map_count' = 262_144",
            "vm = { max_map_count = 262144 }",
        ] {
            let text = format!("[vm.sysctls]\n{line}");
            assert_eq!(of(&text, "default"), "vm.max_map_count=262144");
        }
    }

    #[test]
    fn a_pool_adds_to_the_nodes_and_overrides_them() {
        let text = "vm.sysctls = { a.a = 1, a.b = 1 }\npools.p.vm.sysctls = { a.b = 2, a.c = -2 }";
        assert_eq!(of(text, "p"), "a.a=1,a.b=2,a.c=-2");
        assert_eq!(of(text, "other"), "a.a=1,a.b=1");
    }

    #[test]
    fn a_mistake_gets_its_line_and_cause() {
        for (line, cause) in [
            ("max_map_count = 1", "named like"),
            ("'vm/../../etc' = 1", "named like"),
            (
                "vm.swappiness = true",
                "expected a whole number, or a string",
            ),
            ("net.ipv4.tcp_rmem = [1, 2, 3]", "a string such as"),
            ("vm.swappiness = ''", "not empty"),
            ("vm.swappiness = \"1\\n2\"", "one line"),
            ("'a.b' = 2", "set twice"),
            ("net.ipv4.conf.eth0.rp_filter = 1", "its own interfaces"),
            ("kernel.hostname = 'x'", "sets its own"),
        ] {
            let error = parse(format!("[vm.sysctls]\n'a/b' = 1\n{line}").as_bytes()).unwrap_err();
            let is_placed = error.starts_with(":3: vm.sysctls.") || cause == "set twice";
            assert!(is_placed && error.contains(cause), "{error}");
        }
    }
}
