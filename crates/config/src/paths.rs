//! Paths in the config file, which must not depend on a working directory.

use std::path::PathBuf;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

pub fn absolute<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
    let path = Some(PathBuf::deserialize(from)?).filter(|path| path.is_absolute());
    path.ok_or_else(|| D::Error::custom("it must be an absolute path"))
}

pub fn all_absolute<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    struct Absolute(#[serde(deserialize_with = "absolute")] PathBuf);

    let paths = Vec::<Absolute>::deserialize(from)?;
    Ok(paths.into_iter().map(|Absolute(path)| path).collect())
}
