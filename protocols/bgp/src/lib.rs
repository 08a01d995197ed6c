//! BGP-4 (RFC 4271) for IPv4 and IPv6 unicast, as a state machine.
//!
//! Every neighbour's route is kept in the RIBin as it came, beside what the import policy made of
//! it. The decision runs over those alone, with the RIB manager's cost to each next hop, and its
//! result is offered for selection. What neighbours are told comes from the RIBout: the best route
//! while it is active, or else a redistributed one. A redistributed route is never in the RIBin, so
//! it cannot beat a neighbour's, as it does in Quagga and FRR.
//!
//! [`Rules`] and [`decide`] are the whole of what a router does with a route, and the checker uses
//! them too.

mod adverts;
mod connections;
mod decision;
mod gateways;
mod input;
mod path;
mod peer;
mod reconfigure;
mod rib_in;
mod rules;
mod show;
mod table;
mod wire;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use routerd_config::{ProtocolConfig, Source, bgp};
use routerd_ribmgr::{
    Event, Export, Hop, Interfaces, NextHop, Offer, OfferBatch, Page, PrefixQueue, Protocol,
    RibOut, Start, StreamCommand, StreamId, Time, Topic,
};
use smallvec::SmallVec;

use self::adverts::Sources;
pub use self::decision::{Candidate, Speaker, Standing, decide};
pub use self::path::Path;
use self::path::{Paths, is_link_local};
use self::peer::{Counters, Peer, State};
pub use self::rules::{Advert, Rules};
use self::table::Table;
use self::wire::Notification;

/// After this long, neighbours that have not sent their tables are no longer waited for.
const CONVERGENCE_TIME: Duration = Duration::from_secs(60);
/// A neighbour that marks no end of its table has sent it once it has been quiet for this long.
const QUIET_TIME: Duration = Duration::from_secs(5);

pub struct Bgp {
    name: Source,
    config: bgp::Bgp,
    interfaces: Interfaces,
    peers: BTreeMap<IpAddr, Peer>,
    streams: BTreeMap<StreamId, IpAddr>,
    commands: VecDeque<StreamCommand>,
    dialed: u64,
    /// Of those who call without being neighbours.
    strangers: Counters,
    paths: Paths,
    /// When to free the attributes that sessions have left behind.
    sweep_at: Option<Time>,
    table: Table,
    unoffered: PrefixQueue,
    rib_out: RibOut,
    /// Until it has converged: when it started, and when to look again.
    starting: Option<(Time, Time)>,
    is_stopping: bool,
    random: Xoshiro256PlusPlus,
}

impl Bgp {
    pub fn new(config: bgp::Bgp, start: Start) -> Self {
        let mut bgp = Self {
            name: start.name,
            config,
            interfaces: Interfaces::default(),
            peers: BTreeMap::new(),
            streams: BTreeMap::new(),
            commands: VecDeque::new(),
            dialed: 0,
            strangers: Counters::default(),
            paths: Paths::default(),
            sweep_at: None,
            table: Table::default(),
            unoffered: PrefixQueue::default(),
            rib_out: RibOut::default(),
            starting: Some((start.now, start.now)),
            is_stopping: false,
            random: Xoshiro256PlusPlus::seed_from_u64(start.seed),
        };
        bgp.take_up(start.now, None);
        bgp
    }

    fn rules(&self) -> Rules<'_> {
        Rules { name: &self.name, config: &self.config }
    }

    fn sources(&self) -> Sources<'_> {
        Sources { rules: self.rules(), table: &self.table, rib_out: &self.rib_out }
    }

    /// Lends a peer out, so that `work` may use the rest of the instance.
    fn with_peer(&mut self, address: IpAddr, work: impl FnOnce(&mut Self, &mut Peer)) {
        if let Some(mut peer) = self.peers.remove(&address) {
            work(self, &mut peer);
            self.peers.insert(address, peer);
        }
    }

    fn for_each_peer(&mut self, mut work: impl FnMut(&mut Self, &mut Peer)) {
        let mut peers = std::mem::take(&mut self.peers);
        peers.values_mut().for_each(|peer| work(self, peer));
        self.peers = peers;
    }

    fn offer_all_again(&mut self) {
        self.unoffered.extend(self.table.routes.after(None).map(|(prefix, _)| prefix));
    }

    /// Passes on what the decision process has changed.
    fn spread(&mut self) {
        let changed = std::mem::take(&mut self.table.changed);
        self.unoffered.extend(changed.iter().copied());
        self.queue_adverts(&changed);
    }

    fn queue_adverts(&mut self, prefixes: &[IpNet]) {
        for peer in self.peers.values_mut().filter(|it| !prefixes.is_empty() && it.config.exports())
        {
            if let Some(session) = &mut peer.session {
                session.adverts.queued.extend(prefixes.iter().copied());
            }
        }
    }

    /// §5.2.3 of "Instability Free Routing" by Le, Xie and Zhang: Quagga's own copy of a
    /// redistributed route wins inside BGP, so the neighbours' routes are never offered.
    fn is_shadowed(&self, prefix: IpNet) -> bool {
        self.config.emulate.is_some()
            && matches!(self.rib_out.get(prefix), Some(Export::Redistributed { .. }))
    }

    fn check_convergence(&mut self, now: Time) {
        let Some((started, _)) = self.starting.filter(|&(_, due)| due <= now) else { return };
        let has_spoken = |peer: &Peer| match &peer.session {
            Some(it) => it.unfinished.is_empty() || now - it.updated_at >= QUIET_TIME,
            None => peer.config.shutdown,
        };
        let is_done = self.table.gateways.are_answered() && self.peers.values().all(has_spoken);
        let goes_on = !is_done && now - started < CONVERGENCE_TIME;
        self.starting = goes_on.then(|| (started, now + Duration::from_millis(500)));
    }
}

impl Protocol for Bgp {
    fn handle_event(&mut self, now: Time, event: Event<'_>) {
        match event {
            Event::Configure(ProtocolConfig::Bgp(config)) => self.configure(now, config),
            Event::Configure(_) | Event::Packet(_) => {}
            Event::Interfaces(interfaces) => {
                self.interfaces = interfaces.clone();
                self.follow_interfaces(now);
            }
            Event::Stream(id, event) => self.handle_stream(now, id, event),
            Event::Reach(answers) => {
                for &reach in answers {
                    let is_way_open = self.table.learn(reach) && reach.cost.is_some();
                    if let Some(peer) = self.peers.get_mut(&reach.address).filter(|_| is_way_open) {
                        peer.dial_soon(now);
                    }
                }
            }
            Event::RibOut(updates) => {
                let mut changed = Vec::new();
                updates.iter().for_each(|update| self.rib_out.apply(update, |it| changed.push(it)));
                self.queue_adverts(&changed);
                self.unoffered
                    .extend(changed.into_iter().filter(|_| self.config.emulate.is_some()));
            }
            Event::OfferAgain => {
                self.table.gateways.ask_again();
                self.offer_all_again();
            }
            Event::Shutdown => {
                self.is_stopping = true;
                self.table = Table::default();
                self.for_each_peer(|bgp, peer| {
                    bgp.close_all(now, peer, &Notification::SHUTDOWN.into())
                });
            }
        }
        self.spread();
    }

    fn poll_watches(&mut self) -> Vec<(IpAddr, bool)> {
        self.table.gateways.take_requests()
    }

    fn poll_offers(&mut self, batch: &mut OfferBatch) {
        let mut last: Option<Offer> = None;
        for prefix in self.unoffered.take(OfferBatch::CAPACITY) {
            let (mut hops, mut attributes) = (SmallVec::<[NextHop; 4]>::new(), None);
            for (from, path, is_best) in self.table.chosen(prefix) {
                let link = from.ifindex.filter(|_| is_link_local(path.next_hop));
                let on_link =
                    |ifindex| NextHop::OnLink(Hop { gateway: Some(path.next_hop), ifindex });
                hops.push(link.map_or(NextHop::Via(path.next_hop), on_link));
                attributes =
                    attributes.or(is_best.then(|| self.rules().attributes(from.is_external, path)));
            }
            let Some(attributes) = attributes.filter(|_| !self.is_shadowed(prefix)) else {
                batch.push(prefix, &[]);
                continue;
            };
            let next_hops = match last.take() {
                Some(last) if last.next_hops.members() == &hops[..] => last.next_hops,
                _ => hops.into_iter().collect(),
            };
            batch.push(prefix, std::slice::from_ref(last.insert(Offer { attributes, next_hops })));
        }
    }

    fn is_converged(&self) -> bool {
        self.starting.is_none()
    }

    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        self.page(now, topic, after)
    }

    fn explain(&self, destination: IpNet) -> Option<serde_json::Value> {
        let is_known = |prefix: &IpNet| {
            !self.table.routes.routes(*prefix).is_empty() || self.rib_out.get(*prefix).is_some()
        };
        let longest = std::iter::successors(Some(destination), IpNet::supernet).find(is_known);
        longest.map(|prefix| self.explanation(prefix))
    }

    fn poll_stream_command(&mut self) -> Option<StreamCommand> {
        self.commands.pop_front()
    }

    fn poll_stream(&mut self, now: Time, id: StreamId, out: &mut Vec<u8>) -> bool {
        self.write_greetings(now, id, out);
        let Some(peer) = self.streams.get(&id).and_then(|it| self.peers.get_mut(it)) else {
            return false;
        };
        let is_established = peer.connection(id).is_some_and(|it| it.state == State::Established);
        let Some(session) =
            peer.session.as_mut().filter(|it| is_established && !it.adverts.is_drained())
        else {
            return false;
        };
        let rules = Rules { name: &self.name, config: &self.config };
        let sources = Sources { rules, table: &self.table, rib_out: &self.rib_out };
        let (count, problem) = session.write_updates(&peer.config, &sources, &mut self.paths, out);
        peer.counters.sent += count;
        problem.inspect(|problem| peer.counters.note(peer.address, problem));
        !session.adverts.is_drained()
    }

    fn poll_timeout(&self) -> Option<Time> {
        let chores = [self.starting.map(|(_, due)| due), self.sweep_at];
        self.peers
            .values()
            .map(Peer::deadline)
            .chain(chores)
            .flatten()
            .min()
            .filter(|_| !self.is_stopping)
    }

    fn handle_timeout(&mut self, now: Time) {
        self.for_each_peer(|bgp, peer| bgp.run_timers(now, peer));
        self.spread();
        self.check_convergence(now);
        if self.sweep_at.take_if(|due| *due <= now).is_some() {
            self.paths.sweep();
        }
    }
}
