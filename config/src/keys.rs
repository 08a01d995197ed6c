//! Authentication keys.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::problem::Complaint;
use crate::reader::{Table, Value};

const MAX_KEY_LEN: usize = 255;

/// Key material, which no formatter prints.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    /// The key itself is sent, in the clear.
    Plain,
    /// Keyed MD5.
    Md5,
    HmacSha1,
    HmacSha256,
    HmacSha384,
    HmacSha512,
}

impl Algorithm {
    const NAMES: &[(&str, Self)] = &[
        ("plain", Self::Plain),
        ("md5", Self::Md5),
        ("hmac-sha1", Self::HmacSha1),
        ("hmac-sha256", Self::HmacSha256),
        ("hmac-sha384", Self::HmacSha384),
        ("hmac-sha512", Self::HmacSha512),
    ];
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub algorithm: Algorithm,
    pub id: u8,
    pub secret: Secret,
}

/// Reads one key or a list. `max_plain` is the room that the protocol has for a password.
pub(crate) fn read(value: Value<'_>, max_plain: usize) -> Vec<Key> {
    let mut keys: Vec<Key> = Vec::new();
    for item in value.some_items() {
        let Some(key) = read_key(item, max_plain) else { continue };
        let is_plain = |key: &Key| key.algorithm == Algorithm::Plain;
        if keys.first().is_some_and(|first| is_plain(first) != is_plain(&key)) {
            item.reject::<()>(
                "a plain password cannot be mixed with cryptographic keys".to_owned(),
            );
        } else if !is_plain(&key) && keys.iter().any(|other| other.id == key.id) {
            let message = format!("two keys have the id {}", key.id);
            item.reject::<()>(Complaint::new(message, "give each its own `key-id`"));
        } else {
            keys.push(key);
        }
    }
    keys
}

fn read_key(item: Value<'_>, max_plain: usize) -> Option<Key> {
    let table = item.table(&["algorithm", "key-id", "key", "key-file"])?;
    let id = table.read("key-id", |value| value.integer(0..=u8::MAX)).unwrap_or(1);
    let algorithm = table.require("algorithm")?.choice(Algorithm::NAMES)?;
    let longest = match algorithm {
        Algorithm::Plain => max_plain,
        Algorithm::Md5 => 16,
        _ => MAX_KEY_LEN,
    };
    Some(Key { algorithm, id, secret: read_secret(&table, longest)? })
}

pub(crate) fn read_secret(table: &Table<'_>, longest: usize) -> Option<Secret> {
    let (value, secret) = match (table.get("key"), table.get("key-file")) {
        (Some(_), Some(file)) => {
            return file.reject_key("`key` and `key-file` exclude each other".to_owned());
        }
        // Editors end the last line, and that is no part of the key.
        (None, Some(file)) => (file, file.file()?.1.trim_end_matches(['\r', '\n']).to_owned()),
        (_, None) => table.require("key").and_then(|key| Some((key, key.string()?.to_owned())))?,
    };
    if !(1..=longest).contains(&secret.len()) {
        return value.reject_key(format!("this algorithm takes a key of 1 to {longest} bytes"));
    }
    Some(Secret(secret.into()))
}
