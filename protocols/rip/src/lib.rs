//! RIPv2 (RFC 2453, RFC 4822) and RIPng (RFC 2080).
//!
//! The RFCs keep one table. Here there are two, and no route passes from one to the other except
//! through the RIB manager: RIBin holds every neighbour's routes and yields the offers, and the
//! adverts follow RIBout. So a redistributed route never hides a neighbour's, and when the best
//! route goes the next takes over without waiting for an update.

mod adverts;
mod auth;
mod emulation;
mod input;
mod link;
mod outbox;
mod packet;
mod routes;
mod show;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use routerd_config::{ProtocolConfig, Source, rip};
use routerd_ribmgr::{
    Endpoint, Event, InterfaceCounters, Interfaces, OfferBatch, Page, PrefixQueue, Protocol, RibIn,
    RibOut, Start, Time, Topic, Transmit,
};
use smallvec::SmallVec;
use tracing::info;

use crate::adverts::Adverts;
pub use crate::emulation::Emulating;
use crate::input::{Counters, Neighbor};
use crate::link::Link;
pub use crate::packet::is_routable;
use crate::routes::{Heard, NeighborId};
use crate::timers::{Timers, fires};

pub struct Rip {
    name: Source,
    config: rip::Rip,
    /// When it started, on its own clock and since 1970.
    started: (Time, Duration),
    interfaces: Interfaces,
    links: BTreeMap<u32, Link>,
    /// Links that RIP was taken off, until they have withdrawn its routes.
    leaving: Vec<Link>,
    /// The subnets of its interfaces, passive ones too: the lowest cost, and the interfaces whose
    /// neighbours share them.
    subnets: BTreeMap<IpNet, (u8, SmallVec<[u32; 2]>)>,
    neighbors: BTreeMap<NeighborId, Neighbor>,
    counters: InterfaceCounters<Counters>,
    rib_in: RibIn<NeighborId, Heard>,
    rib_out: RibOut,
    adverts: Adverts,
    /// Changed prefixes that the RIB manager has yet to hear of.
    unoffered: PrefixQueue,
    /// Changed adverts that wait for the next triggered update.
    untold: PrefixQueue,
    timers: Timers,
    stopping: bool,
}

impl Rip {
    pub fn new(config: rip::Rip, start: Start) -> Self {
        let mut timers = Timers::new(start.seed);
        timers.schedule_periodic(start.now, config.timers.update);
        // Even a neighbour that missed our request has sent its table by then.
        timers.converged = Some(start.now + config.timers.update * 3 / 2);
        timers.recovered = start.restarted.then_some(start.now + Duration::from_secs(1));
        Self {
            name: start.name,
            config,
            started: (start.now, start.unix_time),
            interfaces: Interfaces::default(),
            links: BTreeMap::new(),
            leaving: Vec::new(),
            subnets: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            counters: InterfaceCounters::default(),
            rib_in: RibIn::default(),
            rib_out: RibOut::default(),
            adverts: Adverts::default(),
            unoffered: PrefixQueue::default(),
            untold: PrefixQueue::default(),
            timers,
            stopping: false,
        }
    }

    fn configure(&mut self, now: Time, config: rip::Rip) {
        let old = std::mem::replace(&mut self.config, config);
        if old.timers != self.config.timers {
            self.timers.schedule_periodic(now, self.config.timers.update);
            self.timers.sweep_by(now);
            // Neighbours may count on the old interval.
            self.send_tables();
        }
        self.follow_interfaces(now);
        if old.family != self.config.family {
            self.adverts = Adverts::default();
            self.untold = PrefixQueue::default();
        }
        self.unoffered.extend(self.rib_in.after(None).map(|(prefix, _)| prefix));
        let learned = self.rib_in.after(None).map(|(prefix, _)| prefix);
        let exported = self.rib_out.after(None).map(|(prefix, _)| prefix);
        let all: Vec<IpNet> = learned.chain(exported).collect();
        all.into_iter().for_each(|prefix| self.readvertise(now, prefix));
        self.advertise_subnets(now);
    }

    /// Brings the links in line with the interfaces and the config.
    fn follow_interfaces(&mut self, now: Time) {
        let family = self.config.family;
        let mut old = std::mem::take(&mut self.links);
        for (name, settings) in &self.config.interfaces {
            let Some(interface) = self.interfaces.named(name) else { continue };
            let is_silent = settings.passive || interface.loopback || self.stopping;
            if is_silent || !link::can_send(interface, family) {
                continue;
            }
            let index = interface.index;
            let kept = old.extract_if(index..=index, |_, link| link.family == family).next();
            let mut link =
                kept.map_or_else(|| Link::new(index, settings, family), |(_, link)| link);
            link.update(interface, settings);
            self.links.insert(index, link);
        }
        for mut link in old.into_values() {
            link.leave(&self.adverts);
            self.leaving.push(link);
        }
        self.leaving.retain(|link| {
            let is_back = link.family == family && self.links.contains_key(&link.index);
            !is_back
                && self.interfaces.get(link.index).is_some_and(|i| link::can_send(i, link.family))
        });
        self.counters.follow(&self.interfaces);
        self.sweep(now);
    }

    fn advertise_subnets(&mut self, now: Time) {
        let old = std::mem::take(&mut self.subnets);
        for (name, settings) in &self.config.interfaces {
            let Some(interface) = self.interfaces.named(name).filter(|link| link.up) else {
                continue;
            };
            for address in interface.addresses.iter().filter(|address| address.is_routable()) {
                let (cost, links) =
                    self.subnets.entry(address.subnet).or_insert((u8::MAX, SmallVec::new()));
                *cost = settings.cost.min(*cost);
                // Split horizon would hide a host address from the very neighbours that need it.
                links.extend((!link::is_alone(address)).then_some(interface.index));
            }
        }
        let default = self.config.family.default_route();
        let all: Vec<IpNet> =
            old.keys().chain(self.subnets.keys()).copied().chain([default]).collect();
        all.into_iter().for_each(|prefix| self.readvertise(now, prefix));
    }

    /// Drops what has timed out or can no longer be reached, and plans the next sweep.
    fn sweep(&mut self, now: Time) {
        let timeout = self.config.timers.timeout;
        let links = &self.links;
        let reaches = |ifindex, address| {
            links.get(&ifindex).is_some_and(|link: &Link| link.is_neighbor(address))
        };
        self.neighbors.retain(|id, neighbor| {
            let alive = now < neighbor.last_heard + timeout && reaches(id.ifindex, id.address);
            if !alive {
                self.counters.on(id.ifindex).neighbors_lost += 1;
                info!(
                    "neighbour {} on {} is gone",
                    id.address,
                    self.interfaces.name_of(id.ifindex)
                );
            }
            alive
        });
        let mut oldest = self.neighbors.values().map(|neighbor| neighbor.last_heard).min();
        let mut dead = Vec::new();
        for (prefix, routes) in self.rib_in.after(None) {
            for (from, route) in routes {
                if now < route.at + timeout
                    && self.neighbors.contains_key(from)
                    && reaches(from.ifindex, route.next_hop)
                {
                    oldest = oldest.min(Some(route.at));
                } else {
                    dead.push((prefix, *from));
                }
            }
        }
        dead.into_iter().for_each(|(prefix, from)| self.forget(now, prefix, from));
        let next = oldest
            .map(|heard| heard + timeout)
            .into_iter()
            .chain(self.adverts.collect_garbage(now))
            .min();
        // Routes that expire one by one must not cost a sweep each.
        self.timers.sweep = next.map(|next| next.max(now + timeout / 200));
    }

    fn send_tables(&mut self) {
        self.links.values_mut().for_each(|link| link.outbox.send_table());
    }
}

impl Protocol for Rip {
    fn handle_event(&mut self, now: Time, event: Event<'_>) {
        match event {
            Event::Configure(ProtocolConfig::Rip(config)) => self.configure(now, config),
            Event::Configure(_) => {}
            Event::Interfaces(interfaces) => {
                self.interfaces = interfaces.clone();
                self.follow_interfaces(now);
                self.advertise_subnets(now);
            }
            Event::Stream(..) | Event::Reach(_) => {}
            Event::Packet(packet) => self.receive(now, packet, |_, _| true),
            Event::RibOut(updates) => {
                let mut changed = Vec::new();
                updates
                    .iter()
                    .for_each(|update| self.rib_out.apply(update, |prefix| changed.push(prefix)));
                changed.into_iter().for_each(|prefix| self.readvertise(now, prefix));
            }
            Event::OfferAgain => {
                self.unoffered.extend(self.rib_in.after(None).map(|(prefix, _)| prefix))
            }
            Event::Shutdown => {
                self.stopping = true;
                self.follow_interfaces(now);
            }
        }
    }

    fn poll_offers(&mut self, batch: &mut OfferBatch) {
        let mut offer = None;
        for prefix in self.unoffered.take(OfferBatch::CAPACITY) {
            offer = self.offer(prefix, offer.as_ref());
            batch.push(prefix, offer.as_slice());
        }
    }

    fn is_converged(&self) -> bool {
        self.timers.converged.is_none()
    }

    fn is_recovering(&self) -> bool {
        self.timers.recovered.is_some()
    }

    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        self.page(now, topic, after.and_then(|cursor| cursor.parse().ok()))
    }

    fn endpoints(&self) -> Vec<Endpoint> {
        self.leaving.iter().chain(self.links.values()).map(Link::endpoint).collect()
    }

    fn poll_transmit(&mut self, now: Time, payload: &mut Vec<u8>) -> Option<Transmit> {
        // Seconds since 1970, so that the number does not fall when we restart (RFC 4822 §2.3.2).
        let sequence = (self.started.1 + (now - self.started.0)).as_secs() as u32;
        let mut links = self.leaving.iter_mut().chain(self.links.values_mut());
        let transmit =
            links.find_map(|link| link.poll_transmit(now, &self.adverts, sequence, payload));
        match transmit {
            Some(Transmit { ifindex, .. }) => self.counters.on(ifindex).sent += 1,
            None => self.leaving.retain(|link| link.ready_at().is_some()),
        }
        transmit
    }

    fn poll_timeout(&self) -> Option<Time> {
        let timers = self.timers.next().filter(|_| !self.stopping);
        self.leaving
            .iter()
            .chain(self.links.values())
            .filter_map(Link::ready_at)
            .chain(timers)
            .min()
    }

    fn handle_timeout(&mut self, now: Time) {
        fires(&mut self.timers.converged, now);
        fires(&mut self.timers.recovered, now);
        if fires(&mut self.timers.sweep, now) {
            self.sweep(now);
        }
        if fires(&mut self.timers.triggered, now) {
            let changed = self.untold.take(usize::MAX);
            self.links
                .values_mut()
                .for_each(|link| link.outbox.send_changes(changed.iter().copied()));
            self.timers.hold_triggers(now, self.config.timers.update);
        }
        if fires(&mut self.timers.periodic, now) {
            self.send_tables();
            self.timers.schedule_periodic(now, self.config.timers.update);
        }
    }
}
