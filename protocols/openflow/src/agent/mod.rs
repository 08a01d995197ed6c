mod admission;
mod connections;
mod flow_mods;
mod groups;
mod ports;
mod requests;
mod routes;
mod show;
mod statistics;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use routerd_config::openflow::{Install, Openflow};
use routerd_config::{ProtocolConfig, Source};
use routerd_flows::{Bucket, Command, Counts, Report, TABLES};
use routerd_ribmgr::{
    ClaimBatch, Event, Interfaces, OfferBatch, Page, Protocol, Start, Time, Topic,
};
use tracing::warn;

use self::connections::Connection;
pub use self::connections::{ConnectionId, Output};
use self::flow_mods::{Flows, Removal};
use self::routes::Routes;
pub use self::statistics::LinkCounters;
use crate::wire::{Port, SwitchConfig};

/// Timeouts are whole seconds, and are looked at this often.
const EXPIRY_STEP: Duration = Duration::from_millis(500);

/// A round trip that shows that the data plane and the RIB manager have done all asked before it.
#[derive(Clone, Copy, Default)]
struct Round {
    with_counts: bool,
    for_expiry: bool,
}

/// Beyond what every [`Protocol`] needs, its host gives it connections to controllers, carries its
/// [`Command`]s to the data plane, and runs the rounds that it [asks for](Self::begin_round).
pub struct Agent {
    name: Source,
    config: Openflow,
    /// When it started, on its own clock and since 1970.
    started: (Time, Duration),
    interfaces: Interfaces,
    ports: BTreeMap<u32, Port>,
    link_counters: BTreeMap<String, LinkCounters>,
    connections: BTreeMap<ConnectionId, Connection>,
    last_connection: u64,
    output: VecDeque<(ConnectionId, Output)>,
    /// The latest master election that it has heard of.
    generation: Option<u64>,
    switch_config: SwitchConfig,
    flows: Flows,
    groups: BTreeMap<u32, Vec<Bucket>>,
    /// Each table's lookups and matches.
    activity: [[u64; 2]; TABLES],
    routes: Routes,
    commands: Vec<Command>,
    wanted_round: Option<Round>,
    running_round: Option<Round>,
    expiry_at: Option<Time>,
    /// Since when it has had no controller, while it has yet to act on that.
    alone_since: Option<Time>,
    counters: show::Counters,
}

impl Agent {
    pub fn new(config: Openflow, start: Start) -> Self {
        let mut agent = Self {
            name: start.name,
            config,
            started: (start.now, start.unix_time),
            interfaces: Interfaces::default(),
            ports: BTreeMap::new(),
            link_counters: BTreeMap::new(),
            connections: BTreeMap::new(),
            last_connection: 0,
            output: VecDeque::new(),
            generation: None,
            switch_config: SwitchConfig { flags: 0, miss_send_len: 128 },
            flows: Flows::default(),
            groups: BTreeMap::new(),
            activity: [[0; 2]; TABLES],
            routes: Routes::default(),
            commands: Vec::new(),
            wanted_round: None,
            running_round: None,
            expiry_at: None,
            alone_since: None,
            counters: show::Counters::default(),
        };
        agent.command_again();
        agent
    }

    /// What the data plane has yet to be told.
    pub fn take_commands(&mut self) -> Vec<Command> {
        if let Some(stand_ins) = self.changed_stand_ins() {
            self.commands.insert(0, Command::StandIns(stand_ins));
        }
        std::mem::take(&mut self.commands)
    }

    /// The data plane has forgotten everything.
    pub fn command_again(&mut self) {
        self.commands =
            vec![Command::PacketInRate(self.config.packet_in_rate), self.ports_command()];
        self.routes.stand_ins_changed = true;
        self.commands.extend(
            self.groups.iter().map(|(&id, buckets)| Command::Group(id, Some(buckets.clone()))),
        );
        if self.config.install == Install::Preemptive {
            self.commands.extend(
                self.flows.entries.values().map(|entry| Command::Put(Box::new(entry.flow.clone()))),
            );
        }
    }

    pub fn handle_report(&mut self, now: Time, report: Report) {
        match report {
            Report::PacketIn(packet, frame) => self.packet_in(packet, frame),
            Report::Displaced(id) if self.config.fib_aware => {
                self.remove_flow(now, id, Removal::Displaced)
            }
            Report::Displaced(_) => {}
            Report::Applied(Counts { flows, tables, packet_ins_dropped }) => {
                flows.into_iter().for_each(|(id, traffic)| self.flows.count(now, id, traffic));
                let sums = self.activity.as_flattened_mut().iter_mut();
                sums.zip(tables.as_flattened()).for_each(|(sum, count)| *sum += count);
                self.counters.packet_ins_dropped += packet_ins_dropped;
            }
        }
    }

    /// Starts a round if one is wanted, and tells whether it is to bring counts. The host confirms
    /// with the data plane and the RIB manager, and then calls [`Self::end_round`].
    pub fn begin_round(&mut self) -> Option<bool> {
        self.running_round.is_none().then_some(())?;
        let round = self.running_round.insert(self.wanted_round.take()?);
        self.connections.values_mut().for_each(Connection::join_round);
        self.routes.join_round();
        Some(round.with_counts)
    }

    /// `links` has the counters of the router's interfaces, if the round was to bring counts.
    pub fn end_round(&mut self, now: Time, links: BTreeMap<String, LinkCounters>) {
        let Some(round) = self.running_round.take() else { return };
        if round.with_counts {
            self.link_counters = links;
        }
        if round.for_expiry {
            self.expire_flows(now);
        }
        self.remove_displaced(now);
        self.resume_connections(now);
    }

    fn want_round(&mut self) -> &mut Round {
        self.wanted_round.get_or_insert_default()
    }

    fn configure(&mut self, now: Time, config: Openflow) {
        let old = std::mem::replace(&mut self.config, config);
        self.commands.push(Command::PacketInRate(self.config.packet_in_rate));
        self.follow_interfaces();
        if (old.install, old.mode) != (self.config.install, self.config.mode) {
            self.readmit_flows(now);
        }
        self.offer_again();
    }
}

impl Protocol for Agent {
    fn handle_event(&mut self, now: Time, event: Event<'_>) {
        match event {
            Event::Configure(ProtocolConfig::Openflow(config)) => self.configure(now, config),
            Event::Interfaces(interfaces) => {
                self.interfaces = interfaces.clone();
                self.follow_interfaces();
            }
            Event::RibOut(updates) => self.follow_rib_out(updates),
            Event::OfferAgain => self.offer_again(),
            Event::Configure(_)
            | Event::Packet(_)
            | Event::Stream(..)
            | Event::Reach(_)
            | Event::Shutdown => {}
        }
    }

    fn poll_offers(&mut self, batch: &mut OfferBatch) {
        self.offer_routes(batch);
    }

    fn poll_claims(&mut self, batch: &mut ClaimBatch) {
        self.claim_prefixes(batch);
    }

    /// It remembers nothing of an earlier run, so there is nothing to wait for.
    fn is_converged(&self) -> bool {
        true
    }

    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        self.page(now, topic, after)
    }

    fn poll_timeout(&self) -> Option<Time> {
        let standalone_at =
            self.alone_since.zip(self.config.standalone_after).map(|(since, delay)| since + delay);
        self.connections
            .values()
            .map(Connection::deadline)
            .chain(self.expiry_at)
            .chain(standalone_at)
            .min()
    }

    fn handle_timeout(&mut self, now: Time) {
        self.probe_connections(now);
        if self.expiry_at.take_if(|due| *due <= now).is_some() {
            *self.want_round() = Round { with_counts: true, for_expiry: true };
        }
        let delay = self.config.standalone_after;
        if self
            .alone_since
            .take_if(|since| delay.is_some_and(|delay| *since + delay <= now))
            .is_some()
        {
            warn!("no controller is connected; removing every flow, so that routing takes over");
            for id in self.flows.entries.keys().copied().collect::<Vec<_>>() {
                self.remove_flow(now, id, Removal::Deleted);
            }
        }
    }
}
