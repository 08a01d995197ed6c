//! The routes that sources put forward for selection.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use routerd_config::Attributes;
use serde::{Deserialize, Serialize};

use crate::Hop;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum NextHop {
    /// Usable while its interface is up.
    OnLink(Hop),
    /// Reached by whichever active route matches it longest.
    Via(IpAddr),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum NextHops {
    /// An ECMP set; make it with [`FromIterator`], which sorts it.
    Set(Arc<[NextHop]>),
    Blackhole,
    /// Another program's route that only the kernel can carry out.
    Opaque,
}

impl NextHops {
    pub fn members(&self) -> &[NextHop] {
        match self {
            Self::Set(members) => members,
            Self::Blackhole | Self::Opaque => &[],
        }
    }

    /// The members that need resolving.
    pub(crate) fn gateways(&self) -> impl Iterator<Item = IpAddr> {
        self.members().iter().filter_map(|member| match member {
            NextHop::Via(gateway) => Some(*gateway),
            NextHop::OnLink(_) => None,
        })
    }
}

impl FromIterator<NextHop> for NextHops {
    fn from_iter<I: IntoIterator<Item = NextHop>>(members: I) -> Self {
        let mut members: Vec<NextHop> = members.into_iter().collect();
        members.sort_unstable();
        members.dedup();
        Self::Set(members.into())
    }
}

/// A route that a source learned from outside the router, or was configured with.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Offer {
    pub attributes: Attributes,
    pub next_hops: NextHops,
}

/// Whether an address would do as a next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach {
    pub address: IpAddr,
    /// The metric of the route that it resolves through, if there is one.
    pub cost: Option<u32>,
}

/// What one source now offers for some prefixes. Successive prefixes share equal offers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferBatch {
    prefixes: Vec<IpNet>,
    /// The offers, and for how many prefixes they stand.
    runs: Vec<(Vec<Offer>, usize)>,
}

impl OfferBatch {
    /// How many prefixes a source should put in one batch.
    pub const CAPACITY: usize = 4096;

    /// Replaces all that the source offers for `prefix`; no offers is a withdrawal.
    ///
    /// A protocol offers its best route. Several offers are alternatives, for a source that cannot
    /// know which next hops are usable, as with floating static routes.
    pub fn push(&mut self, prefix: IpNet, offers: &[Offer]) {
        self.prefixes.push(prefix);
        match self.runs.last_mut() {
            Some((last, count)) if last == offers => *count += 1,
            _ => self.runs.push((offers.to_vec(), 1)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
    }

    pub fn runs(&self) -> impl Iterator<Item = (&[Offer], &[IpNet])> {
        let mut rest = &self.prefixes[..];
        self.runs
            .iter()
            .map_while(move |(offers, count)| Some((&offers[..], rest.split_off(..*count)?)))
    }
}
