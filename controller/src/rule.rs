//! The rules that switches hold.
//!
//! Table 0 picks a packet's version: during an update it has entries that tag what hosts send.
//! Table 1 forwards, by the configuration's rules for untagged packets and by copies for each tag.

use std::collections::BTreeMap;

use routerd_flows::{Field, Match};
use smallvec::SmallVec;

pub(crate) const STEERING: u8 = 0;
pub(crate) const FORWARDING: u8 = 1;
/// In `VlanVid`, marks that there is a tag.
pub(crate) const TAGGED: u128 = 0x1000;

/// What tells one rule of a switch from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub table: u8,
    pub priority: u16,
    pub matches: Match,
}

impl Place {
    pub(crate) fn port(&self) -> Option<u32> {
        self.matches.exactly(Field::InPort).map(|port| port as u32)
    }

    /// The tag that it wants, with zero for none; `None` if it wants no one thing.
    pub(crate) fn tag(&self) -> Option<u16> {
        self.matches.exactly(Field::VlanVid).map(|tag| (tag & !TAGGED) as u16)
    }

    pub(crate) fn with_tag(self, tag: u16) -> Self {
        Self { matches: self.matches.with(Field::VlanVid, u128::from(tag) | TAGGED), ..self }
    }

    /// The part of its match that is about the packet as a host sent it.
    pub(crate) fn header(&self) -> Match {
        self.matches.without(Field::InPort).without(Field::VlanVid)
    }

    pub(crate) fn role(&self) -> Role {
        match (self.table, self.tag()) {
            (_, None) => Role::Frame,
            (STEERING, _) => Role::Entry,
            (_, Some(0)) => Role::Base,
            (_, Some(tag)) => Role::Copy(tag),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A table's default, or a guard against tags from hosts.
    Frame,
    /// Picks the version of packets from a host.
    Entry,
    /// Part of the configuration.
    Base,
    /// Part of the version with this tag.
    Copy(u16),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub effect: Effect,
    pub life: Life,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// On to the forwarding table, with this tag if there is one.
    Enter(Option<u16>),
    /// One of these, by weight. With none, the packet is dropped.
    Send(Ways),
}

pub(crate) type Ways = SmallVec<[Way; 1]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way {
    /// `None` drops the packet.
    pub port: Option<u32>,
    pub tagging: Tagging,
    /// The destination that the frame is given.
    pub mac: Option<u64>,
    pub counts_hop: bool,
    /// 1, if it is the only way.
    pub weight: u16,
}

impl Way {
    pub(crate) const DROP: Self =
        Self { port: None, tagging: Tagging::Keep, mac: None, counts_hop: false, weight: 1 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tagging {
    Keep,
    Push(u16),
    Pop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Lasting,
    /// It is to hold flows on their version, but does not time out yet.
    Pinned,
    /// In seconds: without a packet, and at the latest.
    Timed {
        idle: u16,
        hard: u16,
    },
}

impl Rule {
    pub(crate) fn lasting(effect: Effect) -> Self {
        Self { effect, life: Life::Lasting }
    }

    /// In the one form that a switch gives it back in.
    pub(crate) fn sending(mut ways: Ways) -> Self {
        match &mut ways[..] {
            [Way { port: None, .. }] => ways.clear(),
            [only] => only.weight = 1,
            _ => {}
        }
        Self::lasting(Effect::Send(ways))
    }

    pub(crate) fn ways(&self) -> &[Way] {
        match &self.effect {
            Effect::Send(ways) => ways,
            Effect::Enter(_) => &[],
        }
    }

    pub fn is_timed(&self) -> bool {
        matches!(self.life, Life::Timed { .. })
    }

    /// The tags that it gives packets.
    pub(crate) fn tags(&self) -> impl Iterator<Item = u16> {
        let pushed = self.ways().iter().filter_map(|way| match way.tagging {
            Tagging::Push(tag) => Some(tag),
            Tagging::Keep | Tagging::Pop => None,
        });
        pushed.chain(if let Effect::Enter(tag) = self.effect { tag } else { None })
    }
}

/// One switch's rules.
pub type Table = BTreeMap<Place, Rule>;

/// The rules of each switch, in the topology's order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tables(pub Vec<Table>);

impl Tables {
    pub(crate) fn rules(&self) -> impl Iterator<Item = (usize, &Place, &Rule)> {
        self.0.iter().enumerate().flat_map(|(switch, table)| {
            table.iter().map(move |(place, rule)| (switch, place, rule))
        })
    }

    /// Whether no configuration has been installed.
    pub fn is_blank(&self) -> bool {
        self.rules().all(|(_, place, _)| place.role() == Role::Frame)
    }
}

/// The places with a role at which two tables differ, and what the second has there.
pub(crate) fn differences<'a>(
    old: &'a Table,
    new: &'a Table,
    role: Role,
) -> impl Iterator<Item = (&'a Place, Option<&'a Rule>)> {
    let of_role = move |table: &'a Table| {
        table.iter().filter(move |(place, _)| place.role() == role).peekable()
    };
    let (mut old, mut new) = (of_role(old), of_role(new));
    std::iter::from_fn(move || {
        loop {
            match (old.peek(), new.peek()) {
                (Some(was), Some(is)) if was.0 == is.0 => {
                    let (was, is) = (old.next()?, new.next()?);
                    if was.1 != is.1 {
                        return Some((is.0, Some(is.1)));
                    }
                }
                (Some(was), is) if is.is_none_or(|is| was.0 < is.0) => {
                    return Some((old.next()?.0, None));
                }
                _ => return new.next().map(|(place, rule)| (place, Some(rule))),
            }
        }
    })
}
