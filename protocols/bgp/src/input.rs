//! From an UPDATE into the RIBin.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use routerd_config::Family;
use routerd_config::bgp::Neighbor;
use routerd_ribmgr::Time;

use crate::connections::Ending;
use crate::path::{Paths, is_link_local};
use crate::peer::{Peer, Session};
use crate::rib_in::Route;
use crate::table::Table;
use crate::wire::{Notification, Prefixes, Update};
use crate::{Bgp, Path, Rules};

/// Of one neighbour in one family, whether accepted or not.
const MAX_RECEIVED: u32 = 10_000_000;

/// Applies import policies, and remembers the last result: the next prefix mostly has the same.
pub struct Importer<'a> {
    rules: Rules<'a>,
    paths: &'a mut Paths,
    last: Option<(Rc<Path>, Cause, Rc<Path>)>,
}

/// A neighbour, and a term of its policy.
type Cause = (*const Neighbor, usize);

impl<'a> Importer<'a> {
    pub fn new(rules: Rules<'a>, paths: &'a mut Paths) -> Self {
        Self { rules, paths, last: None }
    }

    pub fn accept(&mut self, from: &Neighbor, prefix: IpNet, path: &Rc<Path>) -> Option<Rc<Path>> {
        let term = self.rules.admit(from, prefix, path).ok()?;
        if term.changes_nothing() {
            return Some(path.clone());
        }
        let cause = (&raw const *from, term.number());
        self.last.take_if(|(known, by, _)| !Rc::ptr_eq(known, path) || *by != cause);
        let make = || (path.clone(), cause, self.paths.share(self.rules.imported(path, term)));
        Some(self.last.get_or_insert_with(make).2.clone())
    }
}

impl Bgp {
    pub(crate) fn receive_update(
        &mut self,
        now: Time,
        peer: &mut Peer,
        body: &[u8],
    ) -> Result<(), Ending> {
        let Peer { session: Some(session), config, counters, address, .. } = peer else {
            return Ok(());
        };
        let update = Update::read(body, session.dialect)?;
        session.updated_at = now;
        session.unfinished.retain(|&family| Some(family) != update.end_of_rib());
        counters.discarded_attributes += update.discarded_attributes;
        for prefixes in update.withdrawn.into_iter().flatten() {
            session.withdraw(prefixes, &mut self.table);
        }
        for (prefixes, next_hop) in update.announced.into_iter().flatten() {
            let path = update.path.as_ref().map_err(|why| *why).and_then(|path| {
                session.check(next_hop)?;
                Ok(self.paths.share(Path { next_hop, ..path.clone() }))
            });
            let path = match path {
                Ok(path) => path,
                Err(why) => {
                    counters.malformed += 1;
                    // One line says it; a whole table of them would drown the log.
                    if counters.malformed.is_power_of_two() {
                        let example = prefixes
                            .into_iter()
                            .next()
                            .map_or("a route".into(), |it| it.to_string());
                        counters.note(*address, &format!("{example} is taken as withdrawn: {why}"));
                    }
                    session.withdraw(prefixes, &mut self.table);
                    continue;
                }
            };
            let mut importer =
                Importer::new(Rules { name: &self.name, config: &self.config }, &mut self.paths);
            let (family, is_carried) =
                (prefixes.family, session.families.contains(&prefixes.family));
            for prefix in prefixes {
                if !is_carried || !is_unicast(prefix) {
                    counters.ignored_prefixes += 1;
                    continue;
                }
                let accepted = importer.accept(config, prefix, &path);
                session.received[family as usize] += 1;
                session.accepted[family as usize] += u32::from(accepted.is_some());
                let old = self.table.insert(prefix, &session.speaker, path.clone(), accepted);
                session.uncount(family, old);
            }
        }
        peer.enforce_limit(now)
    }
}

impl Peer {
    pub fn enforce_limit(&mut self, now: Time) -> Result<(), Ending> {
        let Some(session) = &self.session else { return Ok(()) };
        for family in [Family::Ipv4, Family::Ipv6] {
            let limit = match family as usize {
                place if session.accepted[place] > self.config.max_prefixes => {
                    self.config.max_prefixes
                }
                place if session.received[place] > MAX_RECEIVED => MAX_RECEIVED,
                _ => continue,
            };
            self.barred_until = Some(now + self.config.timers.limit_retry);
            let problem = format!("it has sent more than {limit} {family} prefixes");
            return Err(Ending::telling(Notification::TOO_MANY_PREFIXES, problem));
        }
        Ok(())
    }
}

impl Session {
    fn withdraw(&mut self, prefixes: Prefixes<'_>, table: &mut Table) {
        for prefix in prefixes {
            let old = table.remove(prefix, &self.speaker);
            self.uncount(prefixes.family, old);
        }
    }

    fn uncount(&mut self, family: Family, route: Option<Route>) {
        if let Some(route) = route {
            self.received[family as usize] -= 1;
            self.accepted[family as usize] -= u32::from(route.accepted.is_some());
        }
    }

    fn check(&self, next_hop: IpAddr) -> Result<(), &'static str> {
        match is_link_local(next_hop) {
            true if self.speaker.ifindex.is_some() => Ok(()),
            true => Err("its next hop is link-local, and the neighbour is not on a link of ours"),
            false if is_unicast(next_hop.into()) => Ok(()),
            false => Err("its next hop is not a unicast address"),
        }
    }
}

/// False within the ranges that no packet is routed to.
fn is_unicast(prefix: IpNet) -> bool {
    match prefix {
        IpNet::V4(prefix) => {
            let first = prefix.addr().octets()[0];
            !(matches!(first, 0 | 127) && prefix.prefix_len() >= 8
                || first >= 224 && prefix.prefix_len() >= 4)
        }
        IpNet::V6(prefix) => {
            let (address, is_host) = (prefix.addr(), prefix.prefix_len() == 128);
            !(address.is_multicast()
                || address.is_unicast_link_local()
                || is_host
                    && (address.is_unspecified()
                        || address.is_loopback()
                        || address.to_ipv4_mapped().is_some()))
        }
    }
}
