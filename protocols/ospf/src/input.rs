//! Checks a received packet, and hands it to its link and neighbour (RFC 2328 §8.2).

use std::net::{IpAddr, Ipv4Addr};

use routerd_ribmgr::Time;
use serde::Serialize;
use tracing::warn;

use crate::Ospf;
use crate::link::LinkId;
use crate::wire::packet::{Body, Packet};
use crate::wire::{ALL_DESIGNATED, auth};

/// What became of an interface's packets.
#[derive(Default, Serialize)]
pub struct Counters {
    pub sent: u64,
    received: u64,
    malformed: u64,
    bad_authentication: u64,
    mismatched: u64,
    bad_lsas: u64,
    unknown_lsas: u64,
    over_limit: u64,
    pub neighbors_lost: u64,
    /// Why a packet was last refused: the first thing to look at when a neighbour is missing.
    last_problem: Option<String>,
}

pub enum Rejection {
    Malformed,
    BadAuthentication(&'static str),
    /// The sender's settings differ from ours.
    Mismatch(String),
    BadLsa,
    UnknownLsa,
    OverLimit,
}

impl Ospf {
    pub(crate) fn receive(&mut self, now: Time, datagram: routerd_ribmgr::Packet<'_>) {
        let (IpAddr::V4(source), ifindex) = (datagram.source.ip(), datagram.ifindex) else {
            return;
        };
        let packet = Packet::decode(datagram.payload);
        // RFC 6549 §3.1: it is for another instance on this link.
        let is_foreign = packet
            .as_ref()
            .is_some_and(|packet| packet.sender.instance_id != self.config.instance_id);
        if is_foreign || self.links_on(ifindex).all(|id| id.address == source) {
            return;
        }
        self.counters.on(ifindex).received += 1;
        let packet = packet.filter(auth::has_valid_checksum).ok_or(Rejection::Malformed);
        if let Err(rejection) = packet
            .and_then(|packet| self.deliver(now, (ifindex, source), datagram.destination, packet))
        {
            self.reject(ifindex, source, rejection);
        }
    }

    fn links_on(&self, ifindex: u32) -> impl Iterator<Item = LinkId> {
        let [first, last] =
            [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(|address| LinkId { ifindex, address });
        self.links.range(first..=last).map(|(id, _)| *id)
    }

    fn deliver(
        &mut self,
        now: Time,
        (ifindex, source): (u32, Ipv4Addr),
        destination: IpAddr,
        packet: Packet<'_>,
    ) -> Result<(), Rejection> {
        let mismatch = |why: &str| Rejection::Mismatch(why.into());
        let id = self.links_on(ifindex).find(|id| {
            let link = &self.links[id];
            !link.is_broadcast()
                || link.identity.subnet.is_some_and(|subnet| subnet.contains(&source))
        });
        let link = id
            .and_then(|id| self.links.get_mut(&id))
            .ok_or_else(|| mismatch("it is on another subnet"))?;
        let (id, router) = (link.id, packet.sender.router);
        if packet.sender.area != link.area() {
            return Err(Rejection::Mismatch(format!(
                "it is in area {}, and we are in {}",
                packet.sender.area,
                link.area()
            )));
        } else if router == self.config.router_id {
            return Err(mismatch("it has our own router id"));
        } else if destination == ALL_DESIGNATED && link.flood_address() == ALL_DESIGNATED {
            return Ok(());
        }
        let sequence =
            auth::verify(&packet, &link.settings.keys).map_err(Rejection::BadAuthentication)?;
        let name = if link.is_broadcast() { source } else { router };
        let known = link.neighbors.get(&name).filter(|neighbor| neighbor.router == router);
        // D.5.3
        if known.zip(sequence).is_some_and(|(neighbor, sequence)| sequence < neighbor.auth_sequence)
        {
            return Err(Rejection::BadAuthentication("its sequence number has fallen"));
        }
        let mut outcome = Ok(());
        match packet.body {
            Body::Hello(hello, heard) => {
                outcome = link.receive_hello(now, (router, source), hello, heard)
            }
            _ if known.is_none() => return Ok(()),
            Body::Description(description, headers) => {
                outcome = link.receive_description(now, name, description, headers, &self.database);
                if link.is_broadcast() && link.has_listeners() {
                    let area = link.area();
                    self.note_heard(area);
                }
            }
            Body::Request(entries) => link.receive_request(now, name, entries, &self.database),
            Body::Acknowledgement(headers) => link.receive_acks(now, name, headers, &self.database),
            Body::Update(lsas) => self.receive_update(now, (id, name), lsas),
        }
        if let Some(neighbor) =
            self.links.get_mut(&id).and_then(|link| link.neighbors.get_mut(&name))
            && neighbor.router == router
        {
            neighbor.auth_sequence = sequence.unwrap_or(0);
        }
        outcome.map_err(Rejection::Mismatch)
    }

    /// Counts every rejection, and logs ever fewer of them.
    pub(crate) fn reject(&mut self, ifindex: u32, from: Ipv4Addr, rejection: Rejection) {
        let counters = self.counters.on(ifindex);
        let (count, what, why) = match &rejection {
            Rejection::Malformed => {
                (&mut counters.malformed, "a packet", "it is malformed, or its checksum is wrong")
            }
            Rejection::BadAuthentication(why) => {
                (&mut counters.bad_authentication, "a packet", *why)
            }
            Rejection::Mismatch(why) => (&mut counters.mismatched, "a packet", why.as_str()),
            Rejection::BadLsa => (
                &mut counters.bad_lsas,
                "an LSA",
                "its checksum, length or sequence number is invalid",
            ),
            Rejection::UnknownLsa => {
                (&mut counters.unknown_lsas, "an LSA", "its kind is not supported in this area")
            }
            Rejection::OverLimit => (&mut counters.over_limit, "an LSA", "the database is full"),
        };
        *count += 1;
        if count.is_power_of_two() {
            warn!(
                so_far = *count,
                "ignored {what} from {from} on {}: {why}",
                self.interfaces.name_of(ifindex)
            );
        }
        counters.last_problem = Some(format!("{from}: {why}"));
    }
}
