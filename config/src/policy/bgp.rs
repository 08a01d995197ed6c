//! The parts of a term that concern BGP's attributes.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use regex::bytes::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::{NumberRanges, within};
use crate::bgp::{Community, PathTraits, read_as_number};
use crate::problem::Complaint;
use crate::reader::{Table, Value};

pub(super) const CONDITION_KEYS: &[&str] = &["as-path", "community", "local-preference", "med"];
pub(super) const CHANGE_KEYS: &[&str] =
    &["local-preference", "med", "prepend", "communities", "add-communities", "remove-communities"];
const MAX_PATTERN_LEN: usize = 4096;
const MAX_PREPENDS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Conditions {
    as_paths: Vec<Pattern>,
    communities: BTreeSet<Community>,
    local_preferences: NumberRanges,
    meds: NumberRanges,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Changes {
    local_preference: Option<u32>,
    pub med: Option<u32>,
    prepend: Vec<u32>,
    communities: Option<BTreeSet<Community>>,
    added: BTreeSet<Community>,
    removed: BTreeSet<Community>,
}

impl Conditions {
    pub fn read(table: &Table<'_>) -> Self {
        let list = |key| table.get(key).into_iter().flat_map(Value::some_items);
        let pattern = |item: Value<'_>| {
            Pattern::try_from(item.string()?.to_owned()).map_or_else(|why| item.reject(why), Some)
        };
        Self {
            as_paths: list("as-path").filter_map(pattern).collect(),
            communities: list("community").filter_map(|it| it.parse(Community::parse)).collect(),
            local_preferences: list("local-preference").filter_map(super::number_range).collect(),
            meds: list("med").filter_map(super::number_range).collect(),
        }
    }

    /// `text` keeps the written AS path from one term to the next.
    pub fn hold(&self, path: &PathTraits, text: &OnceCell<String>) -> bool {
        let is_listed = |community| self.communities.contains(community);
        let written = || text.get_or_init(|| path.as_path.to_string()).as_bytes();
        let fits = |it: &Pattern| it.regex.is_match(written());
        within(&self.local_preferences, path.local_preference)
            && within(&self.meds, path.med.unwrap_or(0))
            && (self.communities.is_empty() || path.communities.iter().any(is_listed))
            && (self.as_paths.is_empty() || self.as_paths.iter().any(fits))
    }
}

impl Changes {
    pub fn read(set: &Table<'_>) -> Self {
        let number = |key| set.read(key, |value| value.integer(0..=u32::MAX));
        let communities =
            |key| set.items_of(key).filter_map(|item| item.parse(Community::parse)).collect();
        let prepend: Vec<u32> = set.items_of("prepend").filter_map(read_as_number).collect();
        if let Some(list) = set.get("prepend").filter(|_| prepend.len() > MAX_PREPENDS) {
            list.reject::<()>(format!("`prepend` takes at most {MAX_PREPENDS} numbers"));
        }
        if let Some(med) = set.get("metric").and(set.get("med")) {
            let help = "a BGP route's metric is its MED; set one of them";
            med.reject_key::<()>(Complaint::new("`metric` and `med` exclude each other", help));
        }
        Self {
            local_preference: number("local-preference"),
            med: number("med"),
            prepend,
            communities: set.get("communities").map(|_| communities("communities")),
            added: communities("add-communities"),
            removed: communities("remove-communities"),
        }
    }

    pub fn apply(&self, path: &mut PathTraits) {
        path.local_preference = self.local_preference.unwrap_or(path.local_preference);
        if !self.prepend.is_empty() {
            path.as_path = path.as_path.prepended(&self.prepend);
        }
        if self.communities.is_some() || !self.added.is_empty() || !self.removed.is_empty() {
            let own = || path.communities.iter().copied().collect();
            let kept = &self.communities.clone().unwrap_or_else(own) - &self.removed;
            path.communities = kept.union(&self.added).copied().collect();
        }
    }
}

/// A regular expression over a written AS path, in which `_` is the edge of a number.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Pattern {
    text: String,
    regex: Regex,
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.len() > MAX_PATTERN_LEN {
            return Err(format!("a pattern has at most {MAX_PATTERN_LEN} bytes"));
        }
        let expanded = text.replace('_', "(?:^|[ ,{}]|$)");
        match RegexBuilder::new(&expanded).unicode(false).build() {
            Ok(regex) => Ok(Self { text, regex }),
            Err(error) => {
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(format!("this is not a regular expression: {cause}"))
            }
        }
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.text
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Pattern {}
