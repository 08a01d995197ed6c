//! A domain's speaker, as a state machine.

mod asking;
mod connection;
mod peer;
mod show;
mod telling;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use routerd_config::{Attributes, Family, ProtocolConfig, Source, sfp};
use routerd_flows::WrittenFlow;
use routerd_ribmgr::{
    Event, NextHop, Offer, OfferBatch, Page, PrefixQueue, Protocol, RibOut, Start, StreamCommand,
    StreamEvent, StreamId, Time, Topic,
};
use tracing::{error, warn};

use self::peer::{Context, Peer};
pub use self::show::{Errand, Request};
use crate::knowledge::Knowledge;
use crate::policy::Asker;
use crate::wire::Reply;
use crate::{Answer, Policy, Question, Refusal};

/// Changes that come this close together are worked out as one.
const GATHERING_TIME: Duration = Duration::from_millis(20);
/// After this long, peers that have not answered are no longer waited for.
const CONVERGENCE_TIME: Duration = Duration::from_secs(30);

pub struct Sfp {
    name: Source,
    config: sfp::Sfp,
    /// Without one, nothing is answered or installed.
    policy: Option<Policy>,
    peers: BTreeMap<String, Peer>,
    commands: VecDeque<StreamCommand>,
    dialed: u64,
    addresses: BTreeSet<IpAddr>,
    rib_out: RibOut,
    /// What follows from that and from the peers' answers, as of the last refresh.
    routes: Answer,
    offers: BTreeMap<IpNet, (String, u32)>,
    refresh_at: Option<Time>,
    refreshes: u64,
    /// Why that failed.
    problem: Option<String>,
    unoffered: PrefixQueue,
    converged_by: Option<Time>,
    is_stopping: bool,
}

impl Sfp {
    pub fn new(config: sfp::Sfp, start: Start) -> Self {
        let mut sfp = Self {
            name: start.name,
            config,
            policy: None,
            peers: BTreeMap::new(),
            commands: VecDeque::new(),
            dialed: 0,
            addresses: BTreeSet::new(),
            rib_out: RibOut::default(),
            routes: Answer::default(),
            offers: BTreeMap::new(),
            refresh_at: None,
            refreshes: 0,
            problem: None,
            unoffered: PrefixQueue::default(),
            converged_by: Some(start.now + CONVERGENCE_TIME),
            is_stopping: false,
        };
        sfp.take_up(start.now, None);
        sfp
    }

    /// A count that grows whenever [`Self::flows`] may have changed. There is none while it changes.
    pub fn revision(&self) -> Option<u64> {
        self.refresh_at.is_none().then_some(self.refreshes)
    }

    /// What a switch needs in order to do what this domain says. The version must fit
    /// [`VERSION_BITS`](crate::VERSION_BITS).
    pub fn flows(&self, version: u32) -> Result<Vec<WrittenFlow>, &'static str> {
        let policy = self.policy.as_ref().ok_or("the policy does not compile")?;
        policy
            .flows(&self.knowledge(), &self.addresses, version)
            .map_err(|_| "the policy and the peers' answers take too many flows")
    }

    fn knowledge(&self) -> Knowledge<'_> {
        let heard = self.peers.iter().map(|(name, peer)| (name.as_str(), peer.asking.answers()));
        Knowledge { domain: &self.config.domain, heard: heard.collect(), routes: &self.routes }
    }

    fn for_each_peer(&mut self, now: Time, mut work: impl FnMut(&mut Peer, &mut Context<'_>)) {
        let (config, commands, dialed, mut has_news) =
            (&self.config, &mut self.commands, &mut self.dialed, false);
        for (name, peer) in &mut self.peers {
            work(
                peer,
                &mut Context { now, name, config, commands, dialed, has_news: &mut has_news },
            );
        }
        if has_news {
            self.schedule_refresh(now);
        }
    }

    fn configure(&mut self, now: Time, config: sfp::Sfp) {
        let place =
            |it: &sfp::Sfp, name: &str| it.peers.get(name).map(|peer| (peer.address, peer.port));
        let is_another = (&config.domain, &config.tls, config.hold)
            != (&self.config.domain, &self.config.tls, self.config.hold);
        self.for_each_peer(now, |peer, context| {
            if is_another || place(context.config, context.name) != place(&config, context.name) {
                peer.close_all(context);
            }
        });
        let old = std::mem::replace(&mut self.config, config);
        self.peers.retain(|name, _| self.config.peers.contains_key(name));
        self.unoffered.extend(self.offers.keys().copied());
        self.take_up(now, Some(&old));
    }

    /// Starts what the config has and `old` lacks.
    fn take_up(&mut self, now: Time, old: Option<&sfp::Sfp>) {
        let config = &self.config;
        let callers = config.peers.values().map(|peer| peer.address).collect();
        self.commands.push_back(StreamCommand::Secure { tls: config.tls.clone(), callers });
        if old.is_none_or(|old| old.port != config.port) {
            self.commands.push_back(StreamCommand::Listen { port: config.port, keys: Vec::new() });
        }
        if old.is_none_or(|old| (&old.program, old.switch) != (&config.program, config.switch)) {
            let compiled = Policy::compile(config.program.clone(), config.switch);
            self.policy = compiled
                .inspect_err(|it| error!("line {} of the policy: {}", it.line, it.why))
                .ok();
        }
        for (name, settings) in &config.peers {
            let peer = self.peers.entry(name.clone()).or_default();
            peer.asking.configure(now, &settings.subscribe, &mut peer.counters);
        }
        self.schedule_refresh(now);
    }

    fn schedule_refresh(&mut self, now: Time) {
        self.refresh_at.get_or_insert(now + GATHERING_TIME);
    }

    fn next_hop(&self, peer: &str, family: Family) -> Option<IpAddr> {
        self.config.peers.get(peer)?.next_hops.iter().copied().rfind(|&it| Family::of(it) == family)
    }

    fn refresh(&mut self) {
        let knowledge = self.knowledge();
        let offers = knowledge.offers(|peer, family| self.next_hop(peer, family).is_some());
        let routes = knowledge.routes(&self.rib_out, offers.as_ref().unwrap_or(&BTreeMap::new()));
        let problem = match (&offers, &routes) {
            (Err(_), _) => Some("the peers' answers make too many routes, so none is offered"),
            (_, Err(_)) => {
                Some("there are too many redistributed routes, so `route` is said to drop")
            }
            _ => None,
        };
        let offers = offers
            .unwrap_or_default()
            .into_iter()
            .map(|(prefix, (peer, length))| (prefix, (peer.to_owned(), length)))
            .collect();
        let old = std::mem::replace(&mut self.offers, offers);
        self.unoffered.extend(
            old.keys()
                .chain(self.offers.keys())
                .filter(|it| old.get(it) != self.offers.get(it))
                .copied(),
        );
        if let Some(problem) = problem.filter(|&it| self.problem.as_deref() != Some(it)) {
            warn!("{problem}");
        }
        (self.routes, self.problem) = (routes.unwrap_or_default(), problem.map(str::to_owned));
        self.peers.values_mut().for_each(|peer| peer.telling.mark_stale());
        self.refreshes += 1;
    }

    fn reply(&self, peer: &str, question: &Question) -> Result<Reply, Refusal> {
        let (policy, may_ask) =
            (self.policy.as_ref().ok_or(Refusal::TooComplex)?, &self.config.peers[peer].may_ask);
        match question {
            Question::Packets(region) => {
                let asker =
                    Asker { domain: peer, may_ask: &Vec::from_iter(may_ask.iter().cloned()) };
                policy.answer(&self.knowledge(), &asker, region).map(Reply::Packets)
            }
            Question::Flows(flows)
                if flows.iter().all(|flow| may_ask.iter().any(|it| it.contains(flow))) =>
            {
                Ok(Reply::Bandwidth(policy.bandwidth(&self.knowledge(), peer, flows)?))
            }
            Question::Flows(_) => Err(Refusal::Forbidden),
        }
    }

    fn offer(&self, prefix: IpNet) -> Option<Offer> {
        let (peer, metric) = self.offers.get(&prefix)?;
        let route = Attributes { distance: self.config.distance, metric: *metric, tag: 0 };
        let next_hops =
            [NextHop::Via(self.next_hop(peer, Family::of(prefix.addr()))?)].into_iter().collect();
        Some(Offer { attributes: self.config.import.apply(prefix, &self.name, route)?, next_hops })
    }
}

impl Protocol for Sfp {
    fn handle_event(&mut self, now: Time, event: Event<'_>) {
        match event {
            Event::Configure(ProtocolConfig::Sfp(config)) => self.configure(now, config),
            Event::Configure(_) | Event::Packet(_) | Event::Reach(_) => {}
            Event::Interfaces(interfaces) => {
                self.addresses = interfaces
                    .iter()
                    .flat_map(|it| &it.addresses)
                    .filter(|it| it.is_routable())
                    .map(|it| it.local)
                    .collect();
                self.schedule_refresh(now);
            }
            Event::Stream(id @ StreamId::Accepted(_), StreamEvent::Opened { remote, .. }) => {
                if self.is_stopping || self.config.peers.values().all(|peer| peer.address != remote)
                {
                    return self
                        .commands
                        .push_back(StreamCommand::Close { id, farewell: Vec::new() });
                }
                self.for_each_peer(now, |peer, context| {
                    if context.config.peers[context.name].address == remote {
                        peer.accept(id, context);
                    }
                });
            }
            Event::Stream(id, event) => self.for_each_peer(now, |peer, context| {
                if peer.connection(id).is_some() {
                    peer.handle(id, event, context);
                }
            }),
            Event::RibOut(updates) => {
                updates.iter().for_each(|update| self.rib_out.apply(update, |_| {}));
                self.schedule_refresh(now);
            }
            Event::OfferAgain => self.unoffered.extend(self.offers.keys().copied()),
            Event::Shutdown => {
                self.is_stopping = true;
                self.for_each_peer(now, Peer::close_all);
            }
        }
    }

    fn poll_offers(&mut self, batch: &mut OfferBatch) {
        for prefix in self.unoffered.take(OfferBatch::CAPACITY) {
            batch.push(prefix, self.offer(prefix).as_slice());
        }
    }

    fn is_converged(&self) -> bool {
        self.converged_by.is_none()
    }

    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        self.page(now, topic, after)
    }

    fn poll_stream_command(&mut self) -> Option<StreamCommand> {
        self.commands.pop_front()
    }

    fn poll_stream(&mut self, _: Time, id: StreamId, out: &mut Vec<u8>) -> bool {
        let is_current = self.refresh_at.is_none();
        let teller = self.peers.iter().find(|(_, it)| {
            is_current && it.telling.connection.as_ref().is_some_and(|it| it.id == id)
        });
        let reply = teller.and_then(|(name, peer)| {
            Some(self.reply(name, peer.telling.next_stale()?).unwrap_or_else(Reply::Refused))
        });
        let Some(peer) =
            self.peers.values_mut().find_map(|peer| peer.connection(id).is_some().then_some(peer))
        else {
            return false;
        };
        let has_more = reply.map(|reply| peer.telling.tell(reply, &mut peer.counters)).is_some();
        peer.connection(id).into_iter().for_each(|connection| out.append(&mut connection.outbound));
        has_more
    }

    fn poll_timeout(&self) -> Option<Time> {
        let chores = [self.refresh_at, self.converged_by];
        self.peers
            .values()
            .map(Peer::deadline)
            .chain(chores)
            .flatten()
            .min()
            .filter(|_| !self.is_stopping)
    }

    fn handle_timeout(&mut self, now: Time) {
        self.for_each_peer(now, Peer::run_timers);
        if self.refresh_at.take_if(|due| *due <= now).is_some() {
            self.refresh();
            let mut subscriptions =
                self.peers.values().flat_map(|peer| peer.asking.subscriptions.values());
            self.converged_by.take_if(|_| subscriptions.all(|it| it.reply.is_some()));
        }
        self.converged_by.take_if(|due| *due <= now);
    }
}
