//! One instance, with the part that its process and sockets play in the daemon.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use routerd_config::{Family, ProtocolConfig, Secret, Source};
use routerd_openflow::Agent;
use routerd_ribmgr::{
    ClaimBatch, Endpoint, Event, OfferBatch, Packet, Protocol, Rib, RibOutUpdate, Start,
    StreamCommand, Time, Transport,
};

use super::Datagram;
use crate::protocols;

pub struct Instance {
    pub protocol: Box<dyn Protocol>,
    pub config: ProtocolConfig,
    /// Until when the routes of its earlier run are held.
    pub stale_until: Option<Time>,
    /// Its TCP port, and its neighbours' keys.
    pub listener: Option<(u16, Vec<(IpAddr, Secret)>)>,
    sockets: Vec<Endpoint>,
}

impl Instance {
    /// Starts it, and tells it what the RIB manager tells an instance that connects.
    pub fn start(config: ProtocolConfig, start: Start, rib: &Rib) -> Self {
        let (name, now) = (start.name.clone(), start.now);
        let mut protocol = protocols::make(config.clone(), start);
        protocol.handle_event(now, Event::Interfaces(rib.interfaces()));
        let exports = rib.rib_out_prefixes(&name);
        let mut updates = vec![RibOutUpdate::Begin];
        updates
            .extend(exports.map(|prefix| RibOutUpdate::Route(prefix, rib.rib_out(&name, prefix))));
        updates.push(RibOutUpdate::Complete);
        protocol.handle_event(now, Event::RibOut(&updates));
        Self { protocol, config, stale_until: None, listener: None, sockets: Vec::new() }
    }

    /// Hands over a packet, if one of its sockets would have received it.
    pub fn receive(&mut self, now: Time, ifindex: u32, datagram: &Datagram) {
        let Datagram { source, destination, protocol, ttl, ref payload } = *datagram;
        let listens = self.socket(ifindex, destination).is_some_and(|socket| {
            let joined = !destination.ip().is_multicast()
                || socket.groups().any(|group| group == destination.ip());
            joined
                && (ip_protocol(socket.transport), socket.transport.port())
                    == (protocol, destination.port())
        });
        if listens {
            let packet = Packet { ifindex, source, destination: destination.ip(), ttl, payload };
            self.protocol.handle_event(now, Event::Packet(packet));
        }
    }

    pub fn agent(&mut self) -> Option<&mut Agent> {
        (&mut *self.protocol as &mut dyn Any).downcast_mut()
    }

    pub fn run_timers(&mut self, now: Time) {
        if self.protocol.poll_timeout().is_some_and(|due| due <= now) {
            self.protocol.handle_timeout(now);
        }
    }

    /// With `bias`, its route to one prefix is offered at another distance.
    pub fn offer(&mut self, now: Time, name: &Source, rib: &mut Rib, bias: Option<(IpNet, u8)>) {
        while let watches @ [_, ..] = &self.protocol.poll_watches()[..] {
            rib.watch(name, watches);
        }
        loop {
            let mut batch = OfferBatch::default();
            self.protocol.poll_offers(&mut batch);
            if batch.is_empty() {
                break;
            }
            rib.offer(name, &batch);
            let Some((prefix, distance)) = bias else { continue };
            for (offers, _) in batch.runs().filter(|(_, prefixes)| prefixes.contains(&prefix)) {
                let (mut offers, mut again) = (offers.to_vec(), OfferBatch::default());
                let usable = offers.iter_mut().filter(|offer| offer.attributes.distance < u8::MAX);
                usable.for_each(|offer| offer.attributes.distance = distance);
                again.push(prefix, &offers);
                rib.offer(name, &again);
            }
        }
        loop {
            let mut batch = ClaimBatch::default();
            self.protocol.poll_claims(&mut batch);
            if batch.is_empty() {
                break;
            }
            rib.claim(name, batch);
        }
        if self.stale_until.take_if(|until| *until <= now || self.protocol.is_converged()).is_some()
        {
            rib.drop_stale(name);
        }
    }

    /// Adds each packet that is due, and the index of its interface. As in the daemon, one that
    /// has no socket to leave by is lost.
    pub fn transmit(&mut self, now: Time, sent: &mut Vec<(u32, Datagram)>) {
        self.sockets = self.protocol.endpoints();
        let mut buffer = Vec::new();
        while let Some(transmit) = self.protocol.poll_transmit(now, &mut buffer) {
            let (payload, destination) = (std::mem::take(&mut buffer), transmit.destination);
            if let Some(socket) = self.socket(transmit.ifindex, destination) {
                let (protocol, port) = (ip_protocol(socket.transport), socket.transport.port());
                let source = SocketAddr::new(transmit.source, port);
                let datagram =
                    Datagram { source, destination, protocol, ttl: transmit.ttl, payload };
                sent.push((transmit.ifindex, datagram));
            }
        }
    }

    pub fn stream_commands(
        &mut self,
        name: &Source,
    ) -> impl Iterator<Item = (Source, StreamCommand)> {
        std::iter::from_fn(|| Some((name.clone(), self.protocol.poll_stream_command()?)))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.protocol.poll_timeout().into_iter().chain(self.stale_until).min()
    }

    fn socket(&self, ifindex: u32, peer: SocketAddr) -> Option<&Endpoint> {
        let place = (ifindex, Family::of(peer.ip()));
        self.sockets.iter().find(|socket| (socket.ifindex, Family::of(socket.group)) == place)
    }
}

fn ip_protocol(transport: Transport) -> u8 {
    match transport {
        Transport::Udp { .. } => Datagram::UDP,
        Transport::Ip { protocol } => protocol,
    }
}
