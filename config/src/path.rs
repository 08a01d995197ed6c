//! The attributes of a BGP route that policies read and set.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::problem::Complaint;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathTraits {
    pub as_path: AsPath,
    /// Sorted, and without repeats.
    pub communities: Arc<[Community]>,
    pub local_preference: u32,
    pub med: Option<u32>,
}

impl Default for PathTraits {
    fn default() -> Self {
        let (as_path, communities) = Default::default();
        Self { as_path, communities, local_preference: 100, med: None }
    }
}

/// RFC 1997.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Community(pub u32);

impl Community {
    pub const NO_EXPORT: Self = Self(0xffff_ff01);
    pub const NO_ADVERTISE: Self = Self(0xffff_ff02);
    pub const NO_EXPORT_SUBCONFED: Self = Self(0xffff_ff03);
    const NAMES: &[(&str, Self)] = &[
        ("no-export", Self::NO_EXPORT),
        ("no-advertise", Self::NO_ADVERTISE),
        ("no-export-subconfed", Self::NO_EXPORT_SUBCONFED),
        ("graceful-shutdown", Self(0xffff_0000)),
        ("blackhole", Self(0xffff_029a)),
    ];

    pub fn parse(text: &str) -> Result<Self, Complaint> {
        let named = Self::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let numbered = || {
            let (high, low) = text.split_once(':')?;
            let [high, low] = [high, low].map(|half| half.parse::<u16>().ok().map(u32::from));
            Some(Self(high? << 16 | low?))
        };
        named.map(|&(_, community)| community).or_else(numbered).ok_or_else(|| {
            Complaint::new(
                format!("`{text}` is not a community"),
                "write two numbers up to 65535, as in \"65001:100\", or a name such as \"no-export\"",
            )
        })
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(_, community)| community == self) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "{}:{}", self.0 >> 16, self.0 & 0xffff),
        }
    }
}

/// Segments in one allocation: each is its length, with [`Self::SET`] for a set, and its numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AsPath(Box<[u32]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    pub is_set: bool,
    pub numbers: &'a [u32],
}

impl AsPath {
    const SET: u32 = 1 << 31;

    pub fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let head = rest.split_off_first()?;
            let numbers = rest.split_off(..(head & !Self::SET) as usize)?;
            Some(Segment { is_set: head & Self::SET != 0, numbers })
        })
    }

    /// A set counts as one.
    pub fn length(&self) -> usize {
        self.segments().map(|it| if it.is_set { 1 } else { it.numbers.len() }).sum()
    }

    /// The AS that the route entered ours from.
    pub fn first(&self) -> Option<u32> {
        self.segments().next().filter(|it| !it.is_set)?.numbers.first().copied()
    }

    pub fn contains(&self, number: u32) -> bool {
        self.segments().any(|segment| segment.numbers.contains(&number))
    }

    pub fn prepended(&self, numbers: &[u32]) -> Self {
        [Segment { is_set: false, numbers }].into_iter().chain(self.segments()).collect()
    }
}

/// Joins successive sequences, so that equal paths compare equal however they were cut.
impl<'a> FromIterator<Segment<'a>> for AsPath {
    fn from_iter<I: IntoIterator<Item = Segment<'a>>>(segments: I) -> Self {
        let (mut words, mut open_sequence) = (Vec::new(), None);
        for Segment { is_set, numbers } in segments.into_iter().filter(|it| !it.numbers.is_empty())
        {
            let head = open_sequence.filter(|_| !is_set).unwrap_or_else(|| {
                words.push(if is_set { Self::SET } else { 0 });
                words.len() - 1
            });
            words[head] += numbers.len() as u32;
            words.extend(numbers);
            open_sequence = (!is_set).then_some(head);
        }
        Self(words.into())
    }
}

/// As other routers print it: `65001 65002 {65003,65004}`.
impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (place, Segment { is_set, numbers }) in self.segments().enumerate() {
            let (open, between, close) = if is_set { ("{", ",", "}") } else { ("", " ", "") };
            write!(f, "{}{open}", if place == 0 { "" } else { " " })?;
            for (place, number) in numbers.iter().enumerate() {
                write!(f, "{}{number}", if place == 0 { "" } else { between })?;
            }
            f.write_str(close)?;
        }
        Ok(())
    }
}
