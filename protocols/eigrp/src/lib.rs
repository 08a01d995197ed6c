//! EIGRP for IPv4 (RFC 7868), with classic metrics.
//!
//! The topology table is the RIBin: DUAL runs on what neighbours say and on our own subnets, and
//! its successors are the offers. Redistributed routes never enter it. Neighbours hear of a
//! learned route only while RIBout says that it won selection.

mod advert;
mod attachment;
mod auth;
mod dual;
mod input;
mod link;
mod metric;
mod neighbor;
mod packet;
mod restart;
mod show;
#[cfg(test)]
mod tests;
mod topology;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use routerd_config::{ProtocolConfig, Source, eigrp};
use routerd_ribmgr::{
    Endpoint, Event, Export, InterfaceCounters, Interfaces, OfferBatch, Page, PrefixQueue,
    Protocol, RibOut, RibOutUpdate, Start, Time, Topic, Transmit, Transport,
};
use smallvec::SmallVec;

use crate::dual::NeighborId;
use crate::input::Counters;
use crate::link::Link;
pub use crate::metric::Vector;
use crate::neighbor::Neighbor;
use crate::packet::{FLAG_RESTART, Header, Opcode};
use crate::restart::Restart;
use crate::topology::Entry;

/// EIGRP has no timer between a change and its update, so without this pause routers that dispute
/// a route would do so as fast as they could.
const MUTE_TIME: Duration = Duration::from_millis(500);

/// Numbers our reliable packets. Zero is for the others (§5.2).
struct Sequence(u32);

impl Sequence {
    fn next(&mut self) -> u32 {
        self.0 = self.0.wrapping_add(1).max(1);
        self.0
    }
}

pub struct Eigrp {
    name: Source,
    config: eigrp::Eigrp,
    interfaces: Interfaces,
    links: BTreeMap<u32, Link>,
    /// Links that have only their goodbye left to send.
    leaving: Vec<Link>,
    /// The subnets of its interfaces, passive ones too: the best one's metric, and which they are on.
    subnets: BTreeMap<Ipv4Net, (Vector, SmallVec<[u32; 2]>)>,
    neighbors: BTreeMap<NeighborId, Neighbor>,
    counters: InterfaceCounters<Counters>,
    sequence: Sequence,
    table: BTreeMap<Ipv4Net, Entry>,
    /// When to look at a destination again. One that is outdated does no harm.
    reminders: BTreeSet<(Time, Ipv4Net)>,
    rib_out: RibOut,
    /// Prefixes whose route the RIB manager has yet to hear of.
    unoffered: PrefixQueue,
    /// Until every neighbour must have been heard from.
    listening_until: Option<Time>,
    restart: Option<Restart>,
    stopping: bool,
}

impl Eigrp {
    pub fn new(config: eigrp::Eigrp, start: Start) -> Self {
        let longest_hold = config.interfaces.values().map(|settings| settings.hold).max();
        Self {
            restart: Restart::begin(&config, &start),
            name: start.name,
            config,
            interfaces: Interfaces::default(),
            links: BTreeMap::new(),
            leaving: Vec::new(),
            subnets: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            counters: InterfaceCounters::default(),
            // From the clock, so that a neighbour can tell our first packet from an earlier run's.
            sequence: Sequence((start.unix_time.as_millis() % (1 << 30)) as u32),
            table: BTreeMap::new(),
            reminders: BTreeSet::new(),
            rib_out: RibOut::default(),
            unoffered: PrefixQueue::default(),
            listening_until: Some(start.now + longest_hold.unwrap_or_default()),
            stopping: false,
        }
    }

    fn configure(&mut self, now: Time, config: eigrp::Eigrp) {
        let agreed =
            |config: &eigrp::Eigrp| (config.autonomous_system, config.weights, config.stub);
        if agreed(&config) != agreed(&self.config) {
            self.leave(now);
            self.stopping = false;
        }
        self.config = config;
        self.attach(now);
        self.appraise_all().into_iter().for_each(|prefix| self.evaluate(now, prefix, None));
        let exported: Vec<IpNet> = self.rib_out.after(None).map(|(prefix, _)| prefix).collect();
        exported.into_iter().for_each(|prefix| self.follow_export(now, prefix));
    }

    fn leave(&mut self, now: Time) {
        self.stopping = true;
        self.attach(now);
    }

    fn follow_rib_out(&mut self, now: Time, updates: &[RibOutUpdate]) {
        if let Some(restart) = &mut self.restart {
            restart.knows_rib_out |= matches!(updates.last(), Some(RibOutUpdate::Complete));
        }
        let mut changed = Vec::new();
        updates.iter().for_each(|update| self.rib_out.apply(update, |prefix| changed.push(prefix)));
        changed.into_iter().for_each(|prefix| self.follow_export(now, prefix));
    }

    fn follow_export(&mut self, now: Time, prefix: IpNet) {
        let IpNet::V4(network) = prefix else { return };
        let has_won = self.rib_out.get(prefix) == Some(&Export::Own);
        let was_passed_on = |entry: &&mut Entry| {
            entry.advert.as_ref().is_some_and(|advert| advert.source == self.name)
        };
        if let Some(entry) = self.table.get_mut(&network).filter(was_passed_on).filter(|_| !has_won)
        {
            entry.muted_until = now + MUTE_TIME;
            self.reminders.insert((entry.muted_until, network));
        }
        self.evaluate(now, network, None);
    }

    fn poll_neighbors(&mut self, now: Time, payload: &mut Vec<u8>) -> Option<Transmit> {
        self.neighbors.iter_mut().find_map(|(id, neighbor)| {
            let link = self.links.get(&id.ifindex)?;
            let (source, owed) = (link.source_toward(id.address)?, neighbor.owed_ack.take());
            let acknowledgement = owed.unwrap_or(neighbor.last_received);
            let (header, tlvs) =
                match neighbor.next_packet(now, link.capacity(), self.restart.is_some(), || {
                    self.sequence.next()
                }) {
                    Some(packet) => (
                        Header {
                            flags: packet.flags,
                            sequence: packet.sequence,
                            ..link.header(packet.opcode)
                        },
                        &packet.tlvs[..],
                    ),
                    None => owed.map(|_| (link.header(Opcode::Hello), &[][..]))?,
                };
            Some(link.write(
                Header { acknowledgement, ..header },
                tlvs,
                source,
                id.address,
                payload,
            ))
        })
    }
}

impl Protocol for Eigrp {
    fn handle_event(&mut self, now: Time, event: Event<'_>) {
        match event {
            Event::Configure(ProtocolConfig::Eigrp(config)) => self.configure(now, config),
            Event::Configure(_) => {}
            Event::Interfaces(interfaces) => {
                self.interfaces = interfaces.clone();
                self.attach(now);
            }
            Event::Stream(..) | Event::Reach(_) => {}
            Event::Packet(packet) => self.receive(now, packet),
            Event::RibOut(updates) => self.follow_rib_out(now, updates),
            Event::OfferAgain => self.unoffered.extend(self.table.keys().copied().map(IpNet::V4)),
            Event::Shutdown => self.leave(now),
        }
    }

    fn poll_offers(&mut self, batch: &mut OfferBatch) {
        if self.is_recovering() {
            return;
        }
        let mut offer = None;
        for prefix in self.unoffered.take(OfferBatch::CAPACITY) {
            let IpNet::V4(network) = prefix else { continue };
            offer = self.offer(network, offer.as_ref());
            batch.push(prefix, offer.as_slice());
        }
    }

    fn is_converged(&self) -> bool {
        self.listening_until.is_none()
            && self.restart.is_none()
            && self.neighbors.values().all(|neighbor| neighbor.is_synced || !neighbor.is_up)
    }

    fn is_recovering(&self) -> bool {
        self.restart.as_ref().is_some_and(|restart| restart.is_listening)
    }

    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        self.page(now, topic, after.and_then(|cursor| cursor.parse().ok()))
    }

    fn endpoints(&self) -> Vec<Endpoint> {
        let interfaces: BTreeSet<u32> =
            self.links.values().chain(&self.leaving).map(|link| link.index).collect();
        let transport = Transport::Ip { protocol: packet::PROTOCOL };
        let endpoint = |ifindex| Endpoint {
            ifindex,
            transport,
            group: packet::GROUP.into(),
            second_group: None,
        };
        interfaces.into_iter().map(endpoint).collect()
    }

    fn poll_transmit(&mut self, now: Time, payload: &mut Vec<u8>) -> Option<Transmit> {
        let flags = if self.restart.is_some() { FLAG_RESTART } else { 0 };
        let goodbye =
            self.leaving.iter_mut().find_map(|link| link.poll_hello(now, None, 0, payload));
        if goodbye.is_none() {
            self.leaving.clear();
        }
        let transmit = goodbye
            .or_else(|| {
                self.links
                    .values_mut()
                    .find_map(|link| link.poll_hello(now, Some(&self.config), flags, payload))
            })
            .or_else(|| self.poll_neighbors(now, payload))?;
        self.counters.on(transmit.ifindex).sent += 1;
        Some(transmit)
    }

    fn poll_timeout(&self) -> Option<Time> {
        let hellos = self.links.values().map(|link| link.hello_at);
        let restart = self.restart.as_ref().map(|restart| restart.check_at);
        let others = [self.listening_until, restart, self.reminders.first().map(|(due, _)| *due)]
            .into_iter()
            .flatten();
        hellos
            .chain(self.neighbors.values().map(Neighbor::deadline))
            .chain(others)
            .min()
            .filter(|_| !self.stopping)
    }

    fn handle_timeout(&mut self, now: Time) {
        self.listening_until.take_if(|until| *until <= now);
        let failed =
            self.neighbors.iter().filter_map(|(id, neighbor)| Some((*id, neighbor.failure(now)?)));
        for (id, why) in failed.collect::<Vec<_>>() {
            self.expel(now, id, why);
        }
        self.remind(now);
        self.check_restart(now);
    }
}
