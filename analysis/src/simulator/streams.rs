//! TCP between routers: a reliable pipe, which carries data only while the routers' own tables lead
//! from each end to the other.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use rand::RngExt;
use routerd_config::{Secret, Source};
use routerd_ribmgr::{Event, StreamCommand, StreamEvent, StreamId, Time};

use super::{LinkId, RouterId, Simulator};

const RETRANSMISSION_TIME: Duration = Duration::from_millis(500);
/// How long undelivered data is tried for.
const PATIENCE: Duration = Duration::from_secs(900);

/// One instance's end of a stream.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct End {
    router: RouterId,
    instance: Source,
    id: StreamId,
}

enum Segment {
    Call { port: u16, key: Option<Secret> },
    Answer,
    Data(Vec<u8>),
    Close,
}

/// One direction of a stream.
struct Pipe {
    from: End,
    source: IpAddr,
    destination: IpAddr,
    ttl: u8,
    /// Absent until the call has been answered.
    to: Option<End>,
    segments: VecDeque<Segment>,
    waiting_since: Time,
}

#[derive(Default)]
pub struct Streams {
    pipes: BTreeMap<u64, Pipe>,
    /// Each open end's pipe, and whether the stream is connected.
    ends: BTreeMap<End, (u64, bool)>,
    serial: u64,
}

impl Simulator {
    /// Carries out what a router's instances want of their streams.
    pub(super) fn serve_streams(&mut self, router: RouterId) {
        let now = self.now;
        for (instance, command) in self.routers[router.0].take_stream_commands() {
            let end = |id| End { router, instance: instance.clone(), id };
            match command {
                StreamCommand::Listen { port, keys } => {
                    if let Some(it) = self.routers[router.0].instances.get_mut(&instance) {
                        it.listener = Some((port, keys));
                    }
                }
                StreamCommand::Secure { .. } => {}
                StreamCommand::Dial { id, local, remote, key, ttl } => {
                    if let Err(cause) = self.dial(end(id), local, remote, key, ttl) {
                        self.tell(&end(id), StreamEvent::Closed(cause));
                    }
                }
                StreamCommand::Keep { id, ttl } => {
                    if let Some((pipe, _)) = self.streams.ends.get(&end(id)) {
                        self.streams.pipes.entry(*pipe).and_modify(|pipe| pipe.ttl = ttl);
                    }
                }
                StreamCommand::Close { id, farewell } => self.hang_up(&end(id), farewell),
            }
        }
        let first = End { router, instance: "".into(), id: StreamId::Dialed(0) };
        let own = self.streams.ends.range(first..).take_while(|(end, _)| end.router == router);
        let mut written = Vec::new();
        for (end, &(pipe, _)) in own.filter(|(_, (_, is_connected))| *is_connected) {
            let Some(instance) = self.routers[router.0].instances.get_mut(&end.instance) else {
                continue;
            };
            let mut bytes = Vec::new();
            while instance.protocol.poll_stream(now, end.id, &mut bytes) {}
            written.extend((!bytes.is_empty()).then_some((pipe, bytes)));
        }
        written.into_iter().for_each(|(pipe, bytes)| self.send(pipe, Segment::Data(bytes)));
    }

    /// As the kernel does when a process dies.
    pub(super) fn close_streams_of(&mut self, router: RouterId, instance: &Source) {
        let own =
            self.streams.ends.keys().filter(|it| it.router == router && it.instance == *instance);
        own.cloned().collect::<Vec<_>>().iter().for_each(|end| self.hang_up(end, Vec::new()));
    }

    fn dial(
        &mut self,
        end: End,
        local: Option<IpAddr>,
        remote: SocketAddr,
        key: Option<Secret>,
        ttl: u8,
    ) -> Result<(), &'static str> {
        let (ifindex, gateway) =
            self.first_hop(end.router, remote.ip()).ok_or("network is unreachable")?;
        let interface = self.rib(end.router).interfaces().get(ifindex).into_iter();
        let own = interface.flat_map(|it| &it.addresses).filter(|it| it.is_routable());
        let own = own.filter(|it| it.local.is_ipv4() == remote.is_ipv4());
        let nearest = own.min_by_key(|it| !it.subnet.contains(&gateway)).map(|it| it.local);
        let source = local.or(nearest).filter(|&it| self.owns(end.router, it));
        let source = source.ok_or("cannot assign requested address")?;
        let pipe = self.open(end, source, remote.ip(), ttl, None);
        self.send(pipe, Segment::Call { port: remote.port(), key });
        Ok(())
    }

    fn open(
        &mut self,
        end: End,
        source: IpAddr,
        destination: IpAddr,
        ttl: u8,
        to: Option<End>,
    ) -> u64 {
        self.streams.serial += 1;
        self.streams.ends.insert(end.clone(), (self.streams.serial, to.is_some()));
        let (segments, waiting_since) = (VecDeque::new(), self.now);
        let pipe = Pipe { from: end, source, destination, ttl, to, segments, waiting_since };
        self.streams.pipes.insert(self.streams.serial, pipe);
        self.streams.serial
    }

    fn hang_up(&mut self, end: &End, farewell: Vec<u8>) {
        let Some((number, _)) = self.streams.ends.remove(end) else { return };
        if self.streams.pipes.get(&number).is_some_and(|pipe| pipe.to.is_none()) {
            self.streams.pipes.remove(&number);
        }
        if !farewell.is_empty() {
            self.send(number, Segment::Data(farewell));
        }
        self.send(number, Segment::Close);
    }

    fn send(&mut self, number: u64, segment: Segment) {
        let Some(pipe) = self.streams.pipes.get_mut(&number) else { return };
        pipe.segments.push_back(segment);
        if pipe.segments.len() == 1 {
            pipe.waiting_since = self.now;
            self.schedule(number);
        }
    }

    fn schedule(&mut self, number: u64) {
        let pipe = &self.streams.pipes[&number];
        let (from, mut delay) = (pipe.from.router, Duration::ZERO);
        let links = self.trace(from, pipe.destination, pipe.ttl).map(|(_, links)| links);
        for conditions in links.iter().flatten().map(|link| self.links[link.0].conditions) {
            delay += conditions.delay + conditions.jitter.mul_f64(self.random.random());
            delay += RETRANSMISSION_TIME * u32::from(self.random.random_bool(conditions.loss));
        }
        self.agenda.add_delivery(
            self.now + links.map_or(RETRANSMISSION_TIME, |_| delay),
            from,
            number,
        );
    }

    /// Hands over what a pipe holds, if it can. Returns the router that got it.
    pub(super) fn deliver(&mut self, number: u64) -> Option<RouterId> {
        let pipe = self.streams.pipes.get(&number)?;
        let (from, source, destination) = (pipe.from.router, pipe.source, pipe.destination);
        let there = self.trace(from, destination, pipe.ttl).map(|(router, _)| router);
        let Some(there) =
            there.filter(|&it| self.trace(it, source, u8::MAX).is_some_and(|back| back.0 == from))
        else {
            match self.now - pipe.waiting_since < PATIENCE {
                true => self.schedule(number),
                false => drop(self.streams.pipes.remove(&number)),
            }
            return None;
        };
        let pipe = self.streams.pipes.get_mut(&number)?;
        let (to, caller) = (pipe.to.clone(), pipe.from.clone());
        for segment in std::mem::take(&mut pipe.segments) {
            let to = to.as_ref().filter(|end| self.streams.ends.contains_key(end));
            match (segment, to) {
                (Segment::Call { port, key }, _) => {
                    return self.answer(
                        there,
                        (caller, number),
                        source,
                        SocketAddr::new(destination, port),
                        key,
                    );
                }
                (Segment::Answer, Some(to)) => {
                    self.streams.ends.entry(to.clone()).and_modify(|end| end.1 = true);
                    self.tell(to, StreamEvent::Opened { local: destination, remote: source });
                }
                (Segment::Data(bytes), Some(to)) => self.tell(to, StreamEvent::Data(&bytes)),
                (Segment::Close, to) => {
                    self.streams.pipes.remove(&number);
                    if let Some((to, (back, _))) =
                        to.and_then(|to| self.streams.ends.remove_entry(to))
                    {
                        self.streams.pipes.remove(&back);
                        self.tell(&to, StreamEvent::Closed("the other end closed the connection"));
                    }
                }
                (_, None) => {}
            }
        }
        Some(there)
    }

    fn answer(
        &mut self,
        router: RouterId,
        caller: (End, u64),
        remote: IpAddr,
        local: SocketAddr,
        key: Option<Secret>,
    ) -> Option<RouterId> {
        let listener = self.routers[router.0].instances.iter().find_map(|(name, instance)| {
            let (_, keys) = instance.listener.as_ref().filter(|(port, _)| *port == local.port())?;
            Some((name.clone(), keys.iter().find(|(peer, _)| *peer == remote).map(|(_, key)| key)))
        });
        let Some((instance, expected)) = listener else {
            self.hang_up(&caller.0, Vec::new());
            self.tell(&caller.0, StreamEvent::Closed("connection refused"));
            return Some(caller.0.router);
        };
        // A segment with the wrong signature draws no answer.
        (expected == key.as_ref()).then_some(())?;
        let end = End { router, instance, id: StreamId::Accepted(self.streams.serial) };
        let back = self.open(end.clone(), local.ip(), remote, u8::MAX, Some(caller.0));
        self.streams.pipes.get_mut(&caller.1)?.to = Some(end.clone());
        self.send(back, Segment::Answer);
        self.tell(&end, StreamEvent::Opened { local: local.ip(), remote });
        Some(router)
    }

    fn tell(&mut self, end: &End, event: StreamEvent<'_>) {
        if let Some(instance) = self.routers[end.router.0].instances.get_mut(&end.instance) {
            instance.protocol.handle_event(self.now, Event::Stream(end.id, event));
        }
    }

    fn owns(&self, router: RouterId, address: IpAddr) -> bool {
        self.rib(router)
            .interfaces()
            .iter()
            .flat_map(|it| &it.addresses)
            .any(|it| it.local == address)
    }

    fn first_hop(&self, router: RouterId, to: IpAddr) -> Option<(u32, IpAddr)> {
        let rib = self.rib(router);
        let route = rib.covering(IpNet::from(to)).find_map(|prefix| rib.active(prefix))?;
        let hop = rib.forwarding(route.group)?.hops().first()?;
        Some((hop.ifindex, hop.gateway.unwrap_or(to)))
    }

    /// The router at which a packet arrives, and the links that it crosses.
    fn trace(&self, mut router: RouterId, to: IpAddr, ttl: u8) -> Option<(RouterId, Vec<LinkId>)> {
        let mut links = Vec::new();
        while !self.owns(router, to) {
            let (ifindex, gateway) =
                self.first_hop(router, to).filter(|_| links.len() < ttl.into())?;
            let link = self.routers[router.0].ports.live_link(ifindex)?;
            let mut members = self.links[link.0]
                .members
                .iter()
                .filter(|_| self.links[link.0].conditions.loss < 1.0);
            let is_next = |&&(other, ifindex): &&(RouterId, u32)| {
                self.routers[other.0].ports.live_link(ifindex).is_some()
                    && self.owns(other, gateway)
            };
            router = members.find(is_next)?.0;
            links.push(link);
        }
        Some((router, links))
    }
}
