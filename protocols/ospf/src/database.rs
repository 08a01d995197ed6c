//! The link-state database of all the areas, and of the externals that they share.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::time::Duration;

use routerd_config::ospf::AreaId;
use routerd_ribmgr::{Origin, Time};

use crate::wire::lsa::{Header, Kind, MAX_AGE};

pub type Database = routerd_ribmgr::Database<Key, Entry>;
pub type Eib<'a> = routerd_ribmgr::Eib<'a, Key, Entry>;

/// How far an LSA is flooded. Externals sort last, which is also the order to learn them in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Area(AreaId),
    Domain,
}

/// Names an LSA. Its parts are numbers because they compare faster than addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub scope: Scope,
    pub kind: Kind,
    id: u32,
    router: u32,
}

impl Key {
    pub fn new(area: AreaId, kind: Kind, id: Ipv4Addr, router: Ipv4Addr) -> Self {
        let scope = if kind == Kind::External { Scope::Domain } else { Scope::Area(area) };
        Self { scope, kind, id: id.to_bits(), router: router.to_bits() }
    }

    /// `None` for a kind that we do not know.
    pub fn of(area: AreaId, header: &Header) -> Option<Self> {
        Some(Self::new(area, Kind::of(header.kind.into())?, header.id, header.router))
    }

    /// Every key of these kinds in an area; externals are in all areas alike.
    pub fn all(area: AreaId, kinds: RangeInclusive<Kind>) -> RangeInclusive<Self> {
        let (lowest, highest) = (Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST);
        Self::new(area, *kinds.start(), lowest, lowest)
            ..=Self::new(area, *kinds.end(), highest, highest)
    }

    /// Every key of this kind and id, whichever router advertises it.
    pub fn with_id(area: AreaId, kind: Kind, id: Ipv4Addr) -> RangeInclusive<Self> {
        Self::new(area, kind, id, Ipv4Addr::UNSPECIFIED)
            ..=Self::new(area, kind, id, Ipv4Addr::BROADCAST)
    }

    pub fn area(&self) -> Option<AreaId> {
        match self.scope {
            Scope::Area(area) => Some(area),
            Scope::Domain => None,
        }
    }

    pub fn id(&self) -> Ipv4Addr {
        self.id.into()
    }

    pub fn router(&self) -> Ipv4Addr {
        self.router.into()
    }
}

impl Origin for Key {
    type Router = Ipv4Addr;

    fn is_redistributed_by(&self, router: &Ipv4Addr) -> bool {
        self.kind == Kind::External && self.router() == *router
    }
}

/// How an instance of an LSA came to be here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Originated,
    Flooded,
    Requested,
}

#[derive(Clone)]
pub struct Entry {
    /// With the age that it had when it was installed.
    header: Header,
    pub body: Box<[u8]>,
    pub installed: Time,
    pub arrival: Arrival,
    /// Our router-LSA, made while the area had no neighbour to hear of it, and heard by none since.
    pub is_unheard: bool,
    /// Until then, it is not sent back to a neighbour that has an older one (§13 step 8).
    pub quiet_until: Time,
}

impl Entry {
    pub fn new(now: Time, header: Header, body: Box<[u8]>, arrival: Arrival) -> Self {
        Self { header, body, installed: now, arrival, is_unheard: false, quiet_until: Time::ZERO }
    }

    /// An LSA reaches MaxAge only through [`Self::expire`], so that its end is flooded.
    pub fn header(&self, now: Time) -> Header {
        let age = u64::from(self.header.age) + (now - self.installed).as_secs();
        let age = if self.is_live() { age.min((MAX_AGE - 1).into()) as u16 } else { MAX_AGE };
        Header { age, ..self.header }
    }

    pub fn is_live(&self) -> bool {
        self.header.age < MAX_AGE
    }

    /// What it says, unless it is on its way out.
    pub fn content(&self) -> Option<&[u8]> {
        self.is_live().then_some(&self.body)
    }

    pub fn expire(&mut self) {
        self.header.age = MAX_AGE;
    }

    pub fn reaches_age(&self, age: u16) -> Time {
        self.installed + Duration::from_secs(age.saturating_sub(self.header.age).into())
    }
}
