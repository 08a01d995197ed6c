//! The BGP routers' choices for one destination, given the other sources' routes.

use std::rc::Rc;

use ipnet::IpNet;
use routerd_bgp::{Advert, Candidate, Path, Standing, decide};
use routerd_config::{Attributes, Family, Source};
use smallvec::SmallVec;

use super::{Instance, Mesh, Rivals, Selection};
use crate::model::route::{Active, Hops, join};
use crate::model::solve::Problem;
use crate::model::{Model, Offer};

pub(super) struct Contest<'a, 'n> {
    pub model: &'a Model<'n>,
    pub mesh: &'a Mesh<'n>,
    pub prefix: IpNet,
    pub rivals: Rivals<'n>,
    is_preempted: Vec<bool>,
}

/// An accepted route with a usable next hop.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Heard {
    pub session: usize,
    pub path: Rc<Path>,
    pub cost: u32,
}

/// What a router has to advertise.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Stance<'n> {
    Silent,
    Relay(Heard),
    Originate(Rc<Path>, &'n Source),
}

impl<'a, 'n> Contest<'a, 'n> {
    pub fn new(problem: &'a Problem<'_, '_, 'n>, mesh: &'a Mesh<'n>, rivals: Rivals<'n>) -> Self {
        let (model, prefix) = (problem.model, problem.prefix);
        let is_preempted = model.routers().map(|router| problem.is_preempted(router)).collect();
        Self { model, mesh, prefix, rivals, is_preempted }
    }

    pub fn instance(&self, router: usize) -> Instance<'n> {
        self.model.bgp_on(router).expect("only routers with BGP have sessions and stances")
    }

    pub fn candidate<'b>(&'b self, heard: &'b Heard) -> Candidate<'b> {
        Candidate {
            from: &self.mesh.sessions[heard.session].sender.0,
            path: &heard.path,
            cost: heard.cost,
        }
    }

    /// What comes of a stance at the far end of one of its router's sessions.
    pub fn hear(&self, number: usize, stance: &Stance<'n>) -> Option<Heard> {
        let (session, family) = (&self.mesh.sessions[number], Family::of(self.prefix.addr()));
        let (sender, receiver) =
            (self.instance(session.from).rules, self.instance(session.to).rules);
        let advert = match stance {
            Stance::Relay(heard) => Advert {
                path: &heard.path,
                source: sender.name,
                from: Some(self.candidate(heard).from),
            },
            Stance::Originate(path, source) => Advert { path, source, from: None },
            Stance::Silent => return None,
        };
        let term = sender
            .release(session.receiver, self.prefix, advert)
            .ok()
            .filter(|_| session.carries(family))?;
        let sent = sender.exported(
            session.receiver.1,
            session.next_hops[family as usize],
            advert,
            term,
        )?;
        let term = receiver.admit(session.sender.1, self.prefix, &sent).ok()?;
        let (cost, _) = self.mesh.resolve(self.model, session.to, sent.next_hop)?;
        Some(Heard { session: number, path: receiver.imported(&sent, term).into(), cost })
    }

    pub fn attributes(&self, router: usize, heard: &Heard) -> Attributes {
        self.instance(router).rules.attributes(self.candidate(heard).from.is_external, &heard.path)
    }

    /// The routes that are used, the best first.
    pub fn choose(&self, router: usize, heard: &[Heard]) -> SmallVec<[Heard; 1]> {
        let candidates = Vec::from_iter(heard.iter().map(|it| self.candidate(it)));
        let standings = decide(&candidates, self.instance(router).rules.config.multipath);
        let with = |wanted| {
            heard
                .iter()
                .zip(&standings)
                .filter(move |(_, it)| **it == wanted)
                .map(|(it, _)| it.clone())
        };
        with(Standing::Best).chain(with(Standing::Multipath)).collect()
    }

    pub fn selection(&self, router: usize, chosen: &[Heard]) -> Option<Selection<'n>> {
        let (attributes, mut hops) = (self.attributes(router, chosen.first()?), Hops::new());
        for heard in chosen {
            join(&mut hops, &self.mesh.resolve(self.model, router, heard.path.next_hop)?.1);
        }
        let routes =
            chosen.iter().map(|it| (self.candidate(it).from.address, it.path.next_hop)).collect();
        Some(Selection {
            offer: Offer { source: self.instance(router).rules.name, attributes, hops },
            routes,
        })
    }

    /// The stances that a router may take with a best route of these attributes, or with none.
    /// `None` among them stands for relaying that route.
    pub fn reactions(
        &self,
        router: usize,
        best: Option<Attributes>,
    ) -> SmallVec<[Option<Stance<'n>>; 2]> {
        let (instance, mut all) = (self.instance(router), SmallVec::new());
        let config = instance.rules.config;
        for rival in &self.rivals[router] {
            let is_told =
                !self.is_preempted[router] || rival.is_some_and(|it| it.attributes.distance == 0);
            let wins = best.is_some_and(|best| {
                best.distance < u8::MAX
                    && rival.is_none_or(|it| (best.distance, instance.rules.name) < it.rank())
            });
            let own = rival.filter(|_| is_told).and_then(|rival| self.origination(instance, rival));
            let relays = wins && is_told || best.is_some() && config.advertises_best;
            let usual = match own.clone().filter(|_| !wins) {
                Some(own) => Some(own),
                None => (!relays).then_some(Stance::Silent),
            };
            // Quagga's copy of a redistributed route stays, if it was there first.
            for stance in
                [usual].into_iter().chain(own.filter(|_| config.emulate.is_some()).map(Some))
            {
                all.extend((!all.contains(&stance)).then_some(stance));
            }
        }
        all
    }

    pub fn stances(&self, router: usize, best: Option<&Heard>) -> SmallVec<[Stance<'n>; 2]> {
        let reactions =
            self.reactions(router, best.map(|it| self.attributes(router, it))).into_iter();
        reactions.filter_map(|it| it.or_else(|| best.cloned().map(Stance::Relay))).collect()
    }

    fn origination(&self, instance: Instance<'n>, active: Active<'n>) -> Option<Stance<'n>> {
        let Attributes { metric, tag, .. } =
            instance.exports.admit(self.prefix, active.source, active.attributes)?;
        let path = instance.rules.originate(self.prefix, active.source, metric, tag);
        Some(Stance::Originate(path.into(), active.source))
    }
}
