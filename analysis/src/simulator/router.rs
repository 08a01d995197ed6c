//! One router: the RIB manager, and the instances around it.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use ipnet::IpNet;
use rand::{RngExt, SeedableRng};
use routerd_config::{Config, ProtocolConfig, Source};
use routerd_flows::{AgentId, Command, Plane, WrittenFlow};
use routerd_ribmgr::{Change, Event, Rib, RibOutUpdate, Start, StreamCommand, Time};

use super::instance::Instance;
use super::ports::Ports;
use super::{Datagram, Random, RouterId};

/// What the wall clock shows when a simulation starts.
const UNIX_TIME_AT_ZERO: Duration = Duration::from_secs(1_700_000_000);

/// The source that wins a prefix whenever it has a route.
pub struct Favorite {
    pub prefix: IpNet,
    pub source: Option<Source>,
    /// Whether the others lose even while it has none.
    pub is_exclusive: bool,
}

impl Favorite {
    fn bias(&self, source: &Source) -> Option<(IpNet, u8)> {
        let is_it = self.source.as_ref() == Some(source);
        (is_it || self.is_exclusive).then_some((self.prefix, if is_it { 0 } else { u8::MAX }))
    }
}

pub struct Router {
    pub ports: Ports,
    pub rib: Rib,
    pub instances: BTreeMap<Source, Instance>,
    pub fib_changes: u64,
    /// The agents' flow tables.
    pub flows: Plane,
    favorite: Option<Favorite>,
    /// Instances that a reload removed, until they have said goodbye.
    departing: Vec<Instance>,
    /// What those said last on their streams.
    farewells: Vec<(Source, StreamCommand)>,
    random: Random,
}

impl Router {
    pub fn new(id: RouterId, config: Config, now: Time, seed: u64) -> Self {
        let mut router = Self {
            ports: Ports::new(id),
            rib: Rib::new(config.rib.clone()),
            instances: BTreeMap::new(),
            fib_changes: 0,
            flows: Plane::default(),
            favorite: None,
            departing: Vec::new(),
            farewells: Vec::new(),
            random: Random::seed_from_u64(seed),
        };
        router.configure(now, config);
        router
    }

    pub fn configure(&mut self, now: Time, config: Config) {
        let removed = self.instances.extract_if(.., |name, _| !config.instances.contains_key(name));
        for (name, mut instance) in removed.collect::<Vec<_>>() {
            self.rib.mark_stale(&name);
            self.rib.drop_stale(&name);
            self.drop_flows(&name);
            instance.stale_until = None;
            instance.protocol.handle_event(now, Event::Shutdown);
            self.farewells.extend(instance.stream_commands(&name));
            self.departing.push(instance);
        }
        self.rib.configure(config.rib);
        self.commit(now);
        self.announce_interfaces(now);
        for (name, config) in config.instances {
            match self.instances.get_mut(&name) {
                Some(instance) if instance.config == config => {}
                Some(instance) => {
                    instance.config = config.clone();
                    instance.protocol.handle_event(now, Event::Configure(config));
                }
                None => self.start(now, name, config, None),
            }
        }
    }

    pub fn restart(&mut self, now: Time, name: &Source) {
        let Instance { config, stale_until, .. } = &self.instances[name];
        let stale_until = stale_until.unwrap_or(now + self.rib.config().hold_time);
        self.rib.mark_stale(name);
        self.start(now, name.clone(), config.clone(), Some(stale_until));
        self.drop_flows(name);
    }

    /// Stops at the first flow that the agent refuses, and tells which and why.
    pub fn add_flows<'a>(
        &mut self,
        now: Time,
        agent: &Source,
        flows: impl IntoIterator<Item = &'a WrittenFlow>,
    ) -> Result<(), (usize, &'static str)> {
        let agent = self.instances.get_mut(agent).and_then(Instance::agent);
        let agent = agent.ok_or((0, "there is no such agent"))?;
        let mut flows = flows.into_iter().enumerate();
        flows.try_for_each(|(n, flow)| agent.add_written(now, flow).map_err(|why| (n, why)))
    }

    pub fn favor(&mut self, now: Time, favorite: Option<Favorite>) {
        self.favorite = favorite;
        self.instances.values_mut().for_each(|it| it.protocol.handle_event(now, Event::OfferAgain));
    }

    fn drop_flows(&mut self, name: &Source) {
        self.rib.drop_claims(name);
        self.flows.remove_agent(agent_id(name));
    }

    /// Carries out what the agents ask of the data plane.
    fn serve_agents(&mut self) {
        for (name, instance) in &mut self.instances {
            let Some(agent) = instance.agent() else { continue };
            for command in agent.take_commands() {
                match command {
                    Command::Ports(ports) => self.flows.set_ports(agent_id(name), ports),
                    Command::Put(flow) => drop(self.flows.put(agent_id(name), *flow)),
                    Command::Remove(id) => drop(self.flows.remove(agent_id(name), id)),
                    // The rest concerns controllers and the kernel, and there are neither.
                    _ => {}
                }
            }
            self.flows.publish();
        }
    }

    pub fn announce_interfaces(&mut self, now: Time) {
        let interfaces = self.ports.interfaces(self.rib.config());
        if interfaces != *self.rib.interfaces() {
            for instance in self.instances.values_mut() {
                instance.protocol.handle_event(now, Event::Interfaces(&interfaces));
            }
            self.rib.set_interfaces(interfaces);
        }
    }

    pub fn receive(&mut self, now: Time, ifindex: u32, datagram: &Datagram) {
        let to = datagram.destination.ip();
        let is_for_us = self.rib.interfaces().get(ifindex).is_some_and(|interface| {
            interface.up && (to.is_multicast() || interface.addresses.iter().any(|a| a.local == to))
        });
        if is_for_us {
            self.instances.values_mut().for_each(|it| it.receive(now, ifindex, datagram));
        }
    }

    /// Does all that is due, and returns the packets that leave, each with its interface.
    pub fn settle(&mut self, now: Time) -> Vec<(u32, Datagram)> {
        self.instances.values_mut().chain(&mut self.departing).for_each(|it| it.run_timers(now));
        loop {
            for (name, instance) in &mut self.instances {
                let bias = self.favorite.as_ref().and_then(|favorite| favorite.bias(name));
                instance.offer(now, name, &mut self.rib, bias);
            }
            if !self.commit(now) {
                break;
            }
        }
        self.serve_agents();
        let mut sent = Vec::new();
        for instance in self.departing.iter_mut().chain(self.instances.values_mut()) {
            instance.transmit(now, &mut sent);
        }
        self.departing.retain(|instance| instance.deadline().is_some());
        sent
    }

    pub fn take_stream_commands(&mut self) -> Vec<(Source, StreamCommand)> {
        let mut commands = std::mem::take(&mut self.farewells);
        commands.extend(self.instances.iter_mut().flat_map(|(name, it)| it.stream_commands(name)));
        commands
    }

    pub fn deadline(&self) -> Option<Time> {
        self.instances.values().chain(&self.departing).filter_map(Instance::deadline).min()
    }

    fn start(
        &mut self,
        now: Time,
        name: Source,
        config: ProtocolConfig,
        stale_until: Option<Time>,
    ) {
        let unix_time = UNIX_TIME_AT_ZERO + (now - Time::ZERO);
        let (seed, restarted) = (self.random.random(), stale_until.is_some());
        let start = Start { name: name.clone(), now, unix_time, seed, restarted };
        let mut instance = Instance::start(config, start, &self.rib);
        instance.stale_until = stale_until;
        self.instances.insert(name, instance);
    }

    /// Returns whether any instance was told something.
    fn commit(&mut self, now: Time) -> bool {
        let mut feeds: BTreeMap<Source, Vec<RibOutUpdate>> = BTreeMap::new();
        let mut answers = Vec::new();
        self.rib.commit(|change| match change {
            Change::Reach { instance, reach } => answers.push((instance.clone(), reach)),
            Change::RibOut { instance, prefix, export } => {
                feeds
                    .entry(instance.clone())
                    .or_default()
                    .push(RibOutUpdate::Route(prefix, export));
            }
            Change::Route { .. } | Change::Rerouted { .. } => self.fib_changes += 1,
            Change::Group { .. } | Change::Standby { .. } => {}
        });
        for (name, updates) in &feeds {
            // One that has yet to start is told its whole RIBout then.
            if let Some(instance) = self.instances.get_mut(name) {
                instance.protocol.handle_event(now, Event::RibOut(updates));
            }
        }
        for (name, reach) in &answers {
            if let Some(instance) = self.instances.get_mut(name) {
                instance.protocol.handle_event(now, Event::Reach(&[*reach]));
            }
        }
        !feeds.is_empty() || !answers.is_empty()
    }
}

fn agent_id(name: &Source) -> AgentId {
    AgentId(rustc_hash::FxBuildHasher.hash_one(name))
}
