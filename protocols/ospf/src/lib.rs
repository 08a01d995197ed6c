//! OSPFv2 (RFC 2328), with HMAC-SHA (RFC 5709), instance ids (RFC 6549), stub routers (RFC 6987),
//! SPF back-off (RFC 8405) and graceful restart (RFC 3623).
//!
//! RIBout becomes our external-LSAs, which are flooded like any others. Routes are computed from
//! the EIB, which leaves those out, so what we redistribute never hides a neighbour's route.
//! Externals are worked out prefix by prefix when they are offered, so a changed one runs no SPF.

mod attachment;
mod database;
mod exchange;
mod flooding;
mod hello;
mod input;
mod link;
mod neighbor;
mod origin;
mod output;
mod restart;
mod routing;
mod show;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Bound;
use std::time::Duration;

use ipnet::IpNet;
use routerd_config::ospf::{self, StubRouter};
use routerd_config::{ProtocolConfig, Source};
use routerd_ribmgr::{
    Endpoint, Event, InterfaceCounters, Interfaces, OfferBatch, Page, Protocol, RibOut,
    RibOutUpdate, Start, Time, Topic, Transmit, Transport,
};

use crate::attachment::Stub;
use crate::database::{Database, Key};
use crate::input::Counters;
use crate::link::{Link, LinkId};
use crate::origin::Origin;
use crate::restart::Restart;
use crate::routing::Routing;
pub use crate::routing::range_of;
use crate::wire::{auth, packet};

/// In all the areas of one instance together.
const MAX_LSAS: usize = 2_000_000;

pub struct Ospf {
    name: Source,
    config: ospf::Ospf,
    /// When it started, on its own clock and since 1970.
    started: (Time, Duration),
    interfaces: Interfaces,
    links: BTreeMap<LinkId, Link>,
    /// Links that have only their goodbye left to send.
    leaving: Vec<Link>,
    /// The links before this one have had nothing to send since the last event.
    sending: Bound<LinkId>,
    stubs: Vec<Stub>,
    counters: InterfaceCounters<Counters>,
    database: Database,
    /// The LSAs of MaxAge.
    dying: BTreeSet<Key>,
    rib_out: RibOut,
    origin: Origin,
    routing: Routing,
    ageing_at: Option<Time>,
    burial_at: Option<Time>,
    /// When it stops being a stub router.
    transit_at: Option<Time>,
    /// When to look whether it has converged; `None` once it has.
    converged_at: Option<Time>,
    restart: Option<Restart>,
    stopping: bool,
}

impl Ospf {
    pub fn new(config: ospf::Ospf, start: Start) -> Self {
        // The wait before an election, a hello to be heard, and two rounds of LSAs.
        let greeting =
            config.interfaces.values().map(|settings| settings.dead + settings.hello).max();
        let converged_at =
            start.now + greeting.unwrap_or_default() + 2 * config.timers.lsa_interval;
        let mut ospf = Self {
            restart: Restart::begin(&config, &start),
            name: start.name,
            config: config.clone(),
            started: (start.now, start.unix_time),
            interfaces: Interfaces::default(),
            links: BTreeMap::new(),
            leaving: Vec::new(),
            sending: Bound::Unbounded,
            stubs: Vec::new(),
            counters: InterfaceCounters::default(),
            database: Database::new(),
            dying: BTreeSet::new(),
            rib_out: RibOut::default(),
            origin: Origin::default(),
            routing: Routing::default(),
            ageing_at: None,
            burial_at: None,
            transit_at: None,
            converged_at: Some(converged_at),
            stopping: false,
        };
        ospf.configure(start.now, config);
        ospf
    }

    fn configure(&mut self, now: Time, config: ospf::Ospf) {
        if (config.router_id, config.instance_id)
            != (self.config.router_id, self.config.instance_id)
        {
            self.withdraw(now);
            self.routing.clear();
            (self.database, self.dying, self.origin, self.stopping) = Default::default();
        }
        self.config = config;
        self.transit_at = match self.config.stub_router {
            StubRouter::OnStartup(span) => Some(self.started.0 + span),
            StubRouter::Never | StubRouter::Always => None,
        };
        self.attach(now);
        let is_kept =
            |key: &Key| key.area().is_none_or(|area| self.config.areas.contains_key(&area));
        self.database.retain(|key, _| is_kept(key));
        self.note_topology_change(now);
        self.review_all_externals();
        self.routing.offer_all_again();
    }

    /// Flushes our LSAs, and leaves every link.
    fn withdraw(&mut self, now: Time) {
        self.end_restart(now);
        self.stopping = true;
        let own = self.database.keys().filter(|key| key.router() == self.config.router_id);
        own.for_each(|&key| self.origin.review(key));
        self.originate(now);
        self.attach(now);
    }

    /// Draws the consequences of whatever has just happened.
    fn settle(&mut self, now: Time) {
        self.sending = Bound::Unbounded;
        loop {
            let mut changed = false;
            for link in self.links.values_mut() {
                // Any new LSA may be the last that some neighbour was to send us.
                let loading =
                    link.neighbors.iter().filter(|(_, neighbor)| neighbor.is_exchanging());
                for name in loading.map(|(name, _)| *name).collect::<Vec<_>>() {
                    link.continue_loading(now, name);
                }
                link.elect_if_needed(now);
                if link.neighbors_lost > 0 {
                    self.counters.on(link.id.ifindex).neighbors_lost +=
                        std::mem::take(&mut link.neighbors_lost);
                }
                changed |= std::mem::take(&mut link.changed);
            }
            if changed {
                self.note_topology_change(now);
            }
            if self.restart.is_some() || !self.originate(now) {
                return;
            }
        }
    }
}

impl Protocol for Ospf {
    fn handle_event(&mut self, now: Time, event: Event<'_>) {
        match event {
            Event::Configure(ProtocolConfig::Ospf(config)) => self.configure(now, config),
            Event::Configure(_) => {}
            Event::Interfaces(interfaces) => {
                let lans: Vec<_> = self.lans().collect();
                self.interfaces = interfaces.clone();
                self.attach(now);
                // Forwarding addresses depend on them.
                if !self.lans().eq(lans) {
                    self.review_all_externals();
                }
            }
            Event::Stream(..) | Event::Reach(_) => {}
            Event::Packet(packet) => self.receive(now, packet),
            Event::RibOut(updates) => {
                if let Some(restart) = &mut self.restart {
                    restart.knows_rib_out |= matches!(updates.last(), Some(RibOutUpdate::Complete));
                }
                let mut changed = Vec::new();
                updates
                    .iter()
                    .for_each(|update| self.rib_out.apply(update, |prefix| changed.push(prefix)));
                for prefix in changed {
                    if let IpNet::V4(prefix) = prefix {
                        self.review_external(prefix);
                    }
                }
            }
            Event::OfferAgain => self.routing.offer_all_again(),
            Event::Shutdown => self.withdraw(now),
        }
        self.settle(now);
    }

    fn poll_offers(&mut self, batch: &mut OfferBatch) {
        if !self.is_recovering() {
            self.offer_routes(batch);
        }
    }

    fn is_converged(&self) -> bool {
        self.converged_at.is_none()
    }

    fn is_recovering(&self) -> bool {
        self.restart.as_ref().is_some_and(|restart| restart.is_listening)
    }

    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        self.page(now, topic, after)
    }

    fn endpoints(&self) -> Vec<Endpoint> {
        let links = self.links.values().chain(&self.leaving);
        let mut interfaces: Vec<u32> = links.map(|link| link.id.ifindex).collect();
        interfaces.sort_unstable();
        interfaces.dedup();
        let endpoint = |ifindex| Endpoint {
            ifindex,
            transport: Transport::Ip { protocol: wire::PROTOCOL },
            group: wire::ALL_ROUTERS.into(),
            second_group: Some(wire::ALL_DESIGNATED.into()),
        };
        interfaces.into_iter().map(endpoint).collect()
    }

    fn poll_transmit(&mut self, now: Time, payload: &mut Vec<u8>) -> Option<Transmit> {
        self.leaving.retain(|link| !link.outbox.is_empty());
        let rest = self.links.range_mut((self.sending, Bound::Unbounded)).map(|(_, link)| link);
        let is_leaving = !self.leaving.is_empty();
        let mut links = self.leaving.iter_mut().chain(rest);
        let (outgoing, link) =
            links.find_map(|link| Some((link.poll_transmit(now, &self.database)?, link)))?;
        if !is_leaving {
            self.sending = Bound::Included(link.id);
        }
        packet::encode(outgoing.kind, link.identity.sender, &outgoing.body, payload);
        // Seconds since 1970, so that the number does not fall when we restart (D.3).
        let sequence = (self.started.1 + (now - self.started.0)).as_secs() as u32;
        auth::seal(payload, link.settings.keys.first(), sequence);
        let LinkId { ifindex, address } = link.id;
        self.counters.on(ifindex).sent += 1;
        Some(Transmit {
            ifindex,
            source: address.into(),
            destination: SocketAddr::new(outgoing.to.into(), 0),
            ttl: 1,
        })
    }

    fn poll_timeout(&self) -> Option<Time> {
        let timers = [
            self.ageing_at,
            self.burial_at,
            self.transit_at,
            self.converged_at,
            self.restart.as_ref().map(|restart| restart.check_at),
            self.routing.compute_at,
            self.origin.deadline(),
        ];
        timers
            .into_iter()
            .flatten()
            .chain(self.links.values().map(Link::deadline))
            .min()
            .filter(|_| !self.stopping)
    }

    fn handle_timeout(&mut self, now: Time) {
        let fires = |deadline: &mut Option<Time>| deadline.take_if(|due| *due <= now).is_some();
        self.links.values_mut().for_each(|link| link.handle_timeout(now));
        if fires(&mut self.ageing_at) {
            self.age(now);
        }
        if fires(&mut self.burial_at) {
            self.bury(now);
        }
        if fires(&mut self.transit_at) {
            self.note_topology_change(now);
        }
        if fires(&mut self.routing.compute_at) {
            self.compute_routes();
        }
        self.check_restart(now);
        self.settle(now);
        if fires(&mut self.converged_at)
            && (self.is_exchanging() || self.restart.is_some() || self.routing.compute_at.is_some())
        {
            self.converged_at = Some(now + self.config.timers.spf_short);
        }
    }
}
