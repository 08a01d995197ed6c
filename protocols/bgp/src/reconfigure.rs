//! Following a new config or new interfaces, with no session reset that can be avoided.

use std::collections::BTreeMap;
use std::net::IpAddr;

use routerd_config::bgp::{self, Neighbor};
use routerd_config::{Family, Secret};
use routerd_ribmgr::{StreamCommand, Time};
use tracing::warn;

use crate::connections::Ending;
use crate::input::Importer;
use crate::peer::{Peer, approach, own_addresses};
use crate::wire::Notification;
use crate::{Bgp, Rules};

impl Bgp {
    pub(crate) fn configure(&mut self, now: Time, config: bgp::Bgp) {
        let old = std::mem::replace(&mut self.config, config);
        let identity = |it: &bgp::Bgp| (it.autonomous_system, it.router_id);
        for (address, mut peer) in std::mem::take(&mut self.peers) {
            let Some(new) = self.config.neighbors.get(&address).cloned() else {
                self.close_all(now, &mut peer, &Notification::DECONFIGURED.into());
                self.table.gateways.release(address);
                continue;
            };
            if identity(&old) != identity(&self.config) || new.session != peer.config.session {
                self.close_all(now, &mut peer, &Notification::RECONFIGURED.into());
            }
            if new != peer.config {
                peer.barred_until = None;
                peer.dial_soon(now);
            }
            peer.config = new;
            self.peers.insert(address, peer);
        }
        self.take_up(now, Some(&old));
        self.follow_interfaces(now);
        if intake(&old) != intake(&self.config) {
            self.import_again(now);
        }
        let offering = |it: &bgp::Bgp| (it.distance, it.internal_distance, it.emulate);
        if offering(&old) != offering(&self.config) {
            self.offer_all_again();
        }
        let sessions = self.peers.values_mut().filter_map(|peer| peer.session.as_mut());
        sessions.for_each(|session| session.adverts.review_all());
    }

    /// Starts what the config has and `old` lacks.
    pub(crate) fn take_up(&mut self, now: Time, old: Option<&bgp::Bgp>) {
        if old.map(listener) != Some(listener(&self.config)) {
            let (port, keys) = listener(&self.config);
            self.commands.push_front(StreamCommand::Listen { port, keys });
        }
        if self.config.emulate.is_some() && old.is_none_or(|old| old.emulate.is_none()) {
            warn!(
                "emulating a bug of Quagga 0.98: a redistributed route beats those of neighbours, \
                 so a backup route can stay active; remove `emulate` outside a lab"
            );
        }
        self.table.multipath = self.config.multipath;
        for (&address, neighbor) in &self.config.neighbors {
            self.peers.entry(address).or_insert_with(|| {
                self.table.gateways.hold(address);
                Peer::new(address, neighbor.clone(), now, &self.interfaces)
            });
        }
    }

    /// A neighbour whose link has failed is given up at once, not after the hold time.
    pub(crate) fn follow_interfaces(&mut self, now: Time) {
        self.for_each_peer(|bgp, peer| {
            let new = approach(peer.address, &peer.config, &bgp.interfaces);
            let is_ours = |address| {
                bgp.interfaces.iter().flat_map(|it| &it.addresses).any(|it| it.local == address)
            };
            let ending = match (&new, &peer.session) {
                (Err(_), _) if peer.config.shutdown => Some(Notification::SHUTDOWN.into()),
                (Err(why), _) => Some(Ending::telling(Notification::REJECTED, why)),
                (Ok(new), Some(session)) => {
                    let has_moved =
                        peer.config.session.ttl == 1 && new.ifindex != session.speaker.ifindex;
                    (has_moved || !is_ours(session.local)).then(|| {
                        Ending::telling(
                            Notification::RECONFIGURED,
                            "our address for it has changed",
                        )
                    })
                }
                (Ok(_), None) => None,
            };
            if let Some(ending) = ending {
                bgp.close_all(now, peer, &ending);
            }
            if std::mem::replace(&mut peer.approach, new) != peer.approach {
                peer.dial_soon(now);
            }
            if let Some(session) = &mut peer.session {
                let own = own_addresses(session.local, &bgp.interfaces);
                if std::mem::replace(&mut session.own_addresses, own) != own {
                    session.adverts.review_all();
                }
            }
        });
    }

    fn import_again(&mut self, now: Time) {
        let rules = Rules { name: &self.name, config: &self.config };
        let mut importer = Importer::new(rules, &mut self.paths);
        let mut counts: BTreeMap<IpAddr, [u32; 2]> = BTreeMap::new();
        self.table.review(|prefix, route| {
            let from = &route.from;
            let neighbor = rules.config.neighbors.get(&from.address)?;
            let accepted = importer.accept(neighbor, prefix, &route.received)?;
            counts.entry(from.address).or_default()[Family::of(prefix.addr()) as usize] += 1;
            Some(accepted)
        });
        self.for_each_peer(|bgp, peer| {
            if let Some(session) = &mut peer.session {
                session.accepted = counts.get(&peer.address).copied().unwrap_or_default();
            }
            peer.enforce_limit(now).unwrap_or_else(|ending| bgp.close_all(now, peer, &ending));
        });
    }
}

fn listener(config: &bgp::Bgp) -> (u16, Vec<(IpAddr, Secret)>) {
    let keys = config
        .neighbors
        .iter()
        .filter_map(|(&address, it)| Some((address, it.session.key.clone()?)));
    (config.port, keys.collect())
}

/// The settings that decide which routes are accepted and chosen.
fn intake(config: &bgp::Bgp) -> impl PartialEq {
    let own = |it: &Neighbor| (it.import.clone(), it.enforce_first_as, it.max_prefixes);
    let neighbors: Vec<_> =
        config.neighbors.iter().map(|(&address, it)| (address, own(it))).collect();
    (config.cluster_id, config.multipath, neighbors)
}
