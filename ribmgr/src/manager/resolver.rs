//! Recursive next hops.
//!
//! A gateway resolves through the active route that matches it longest, but which route is active
//! depends on which gateways resolve. So gateways are worked out from the offers alone, never from
//! the previous result. Each walks the offers that cover it, longest prefix and best offer first,
//! and takes the first that is usable. If that offer's own gateway is not decided yet, it waits
//! for it. When gateways wait in a ring, the offers that form the ring are ruled out and the walk
//! goes on. A gateway waits for only one other at a time, so rings never overlap, and the result
//! is the same whichever gateway is looked at first.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::groups::Groups;
use super::table::Table;
use crate::{Forwarding, GroupId, Hop, Interfaces, MAX_HOPS, NextHop, NextHops};

/// How a gateway is reached, or why it is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// The active route for `prefix` matches it longest.
    Through {
        prefix: IpNet,
        forwarding: Forwarding,
    },
    /// Its longest match is a route that only the kernel can carry out.
    Opaque {
        prefix: IpNet,
    },
    OwnAddress,
    NoRoute,
}

/// What resolution reads.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a> {
    pub table: &'a Table,
    pub groups: &'a Groups,
    pub interfaces: &'a Interfaces,
    pub own_addresses: &'a FxHashSet<IpAddr>,
    pub via_default: bool,
    /// An interface to take as down.
    pub failed: Option<u32>,
}

/// An offer as far as cycles go: its prefix and its next hops.
type OfferKey = (IpNet, GroupId);

#[derive(Default)]
pub(super) struct Resolver {
    /// How many groups name each gateway.
    users: BTreeMap<IpAddr, usize>,
    decided: FxHashMap<IpAddr, Resolution>,
    pub cyclic: FxHashSet<OfferKey>,
}

impl Resolver {
    pub fn track(&mut self, next_hops: &NextHops) {
        next_hops.gateways().for_each(|gateway| *self.users.entry(gateway).or_default() += 1);
    }

    pub fn untrack(&mut self, next_hops: &NextHops) {
        for gateway in next_hops.gateways() {
            match self.users.get_mut(&gateway) {
                Some(users @ 2..) => *users -= 1,
                _ => {
                    self.users.remove(&gateway);
                    self.decided.remove(&gateway);
                }
            }
        }
    }

    /// Whether a change to `prefix` can alter how some gateway resolves.
    pub fn depends_on(&self, prefix: IpNet) -> bool {
        self.users.range(prefix.network()..=prefix.broadcast()).next().is_some()
    }

    /// Forgets every result, and returns the offers that were ruled out.
    pub fn reset(&mut self) -> FxHashSet<OfferKey> {
        self.decided.clear();
        std::mem::take(&mut self.cyclic)
    }

    pub fn resolution(&self, gateway: IpAddr) -> Option<&Resolution> {
        self.decided.get(&gateway)
    }

    /// What becomes of packets sent to these next hops; `None` if none of them is usable.
    pub fn resolve(&mut self, next_hops: &NextHops, inputs: Inputs<'_>) -> Option<Forwarding> {
        for gateway in next_hops.gateways() {
            while !self.decided.contains_key(&gateway) {
                self.follow(gateway, inputs);
            }
        }
        self.combine(next_hops, inputs)
    }

    /// Decides `first` and whatever it waits for, unless it has to break a ring that `first` is in.
    fn follow(&mut self, first: IpAddr, inputs: Inputs<'_>) {
        // Each gateway that waits, and the offer that makes it wait for the next.
        let mut chain: Vec<(IpAddr, OfferKey)> = Vec::new();
        let mut places: FxHashMap<IpAddr, usize> = FxHashMap::default();
        let mut gateway = first;
        loop {
            match self.walk(gateway, inputs) {
                Ok(resolution) => drop(self.decided.insert(gateway, resolution)),
                Err((offer, awaited)) => {
                    places.insert(gateway, chain.len());
                    chain.push((gateway, offer));
                    let Some(&ring_start) = places.get(&awaited) else {
                        gateway = awaited;
                        continue;
                    };
                    for (member, offer) in chain.drain(ring_start..) {
                        places.remove(&member);
                        self.cyclic.insert(offer);
                    }
                }
            }
            let Some((waiter, _)) = chain.pop() else { return };
            places.remove(&waiter);
            gateway = waiter;
        }
    }

    /// The gateway's resolution, or the offer at which it must wait and for which gateway.
    fn walk(&self, gateway: IpAddr, inputs: Inputs<'_>) -> Result<Resolution, (OfferKey, IpAddr)> {
        if inputs.own_addresses.contains(&gateway) {
            return Ok(Resolution::OwnAddress);
        }
        let covering = inputs.table.covering(gateway.into());
        for (prefix, paths) in covering.filter(|(p, _)| inputs.via_default || p.prefix_len() > 0) {
            for path in paths.filter(|p| p.competes() && !self.cyclic.contains(&(prefix, p.group)))
            {
                let next_hops = &inputs.groups[path.group].next_hops;
                if let Some(awaited) = next_hops.gateways().find(|g| !self.decided.contains_key(g))
                {
                    return Err(((prefix, path.group), awaited));
                }
                let forwarding = match self.combine(next_hops, inputs) {
                    None => continue,
                    Some(Forwarding::Kernel) => return Ok(Resolution::Opaque { prefix }),
                    Some(Forwarding::Drop) => Forwarding::Drop,
                    Some(Forwarding::Hops(hops)) => {
                        let toward =
                            |hop: &Hop| Hop { gateway: hop.gateway.or(Some(gateway)), ..*hop };
                        Forwarding::Hops(hops.iter().map(toward).collect())
                    }
                };
                return Ok(Resolution::Through { prefix, forwarding });
            }
        }
        Ok(Resolution::NoRoute)
    }

    /// Joins the usable members of a set whose gateways are all decided.
    fn combine(&self, next_hops: &NextHops, inputs: Inputs<'_>) -> Option<Forwarding> {
        let members = match next_hops {
            NextHops::Set(members) => members,
            NextHops::Blackhole => return Some(Forwarding::Drop),
            NextHops::Opaque => return Some(Forwarding::Kernel),
        };
        let mut hops = Vec::new();
        let mut drops = false;
        for member in members.iter() {
            match member {
                NextHop::OnLink(hop) if inputs.failed == Some(hop.ifindex) => {}
                NextHop::OnLink(hop) => {
                    hops.extend(inputs.interfaces.is_up(hop.ifindex).then_some(*hop))
                }
                NextHop::Via(gateway) => {
                    if let Some(Resolution::Through { forwarding, .. }) = self.decided.get(gateway)
                    {
                        hops.extend(forwarding.hops());
                        drops |= *forwarding == Forwarding::Drop;
                    }
                }
            }
        }
        hops.sort_unstable();
        hops.dedup();
        hops.truncate(MAX_HOPS);
        if hops.is_empty() {
            drops.then_some(Forwarding::Drop)
        } else {
            Some(Forwarding::Hops(hops.into()))
        }
    }
}
