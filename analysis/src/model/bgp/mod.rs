//! BGP, as a layer over the other planes.
//!
//! Sessions and next hops rest on the routes that the network has without BGP. For a destination
//! that BGP may carry, [`narrow`] first settles what it can without knowing the other planes'
//! offers. If that fixes all that those planes take from BGP, they are solved, and BGP after them.
//! What a router does with a route is left to the daemon's own rules and decision process.

mod contest;
mod mesh;
mod narrow;
mod search;

use std::net::IpAddr;
use std::rc::Rc;

use routerd_bgp::Rules;
use routerd_config::{Attributes, Exports, Policy, ProtocolConfig, Source};
use smallvec::SmallVec;

use self::contest::Contest;
pub(crate) use self::mesh::Mesh;
use super::possible::{Mood, Prospects};
use super::route::{Active, Hops, Seed};
use super::solve::{Method, Problem};
use super::{Model, Offer, Role, Solution, State};
use crate::network::Network;
use crate::remark::Remark;

/// Of rounds in which BGP and the other planes answer each other.
const MAX_TURNS: usize = 16;

/// A router's BGP instance.
#[derive(Clone, Copy)]
pub(crate) struct Instance<'n> {
    pub rules: Rules<'n>,
    exports: &'n Exports,
}

/// An instance's offer, and the routes behind it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Selection<'n> {
    pub offer: Offer<'n>,
    /// Each one's neighbour and next hop, the best first.
    pub routes: SmallVec<[(IpAddr, IpAddr); 1]>,
}

/// By router, its selection; or while that is open, all that it may be. Empty if BGP plays no part.
pub(crate) type Selections<'n> = Rc<[Vec<Selection<'n>>]>;

/// By router, the routes of other sources that may be the best of those; `None` stands for none.
type Rivals<'n> = Vec<SmallVec<[Option<Active<'n>>; 4]>>;

impl<'n> Instance<'n> {
    /// By router, its first one; and nothing at all if no router has one.
    pub fn all_of(network: &'n Network) -> Vec<Option<Self>> {
        let all = Vec::from_iter(network.routers.iter().map(|router| {
            router.config.instances.iter().find_map(|(name, instance)| {
                let ProtocolConfig::Bgp(config) = instance else { return None };
                let exports = router.config.rib.instances.get(name)?.as_ref()?;
                Some(Self { rules: Rules { name, config }, exports })
            })
        }));
        if all.iter().any(Option::is_some) { all } else { Vec::new() }
    }

    pub fn policies(self) -> impl Iterator<Item = &'n Policy> {
        let neighbors = self.rules.config.neighbors.values();
        let own = neighbors.flat_map(|it| it.import.iter().chain(&it.export));
        own.chain(self.exports.redistribute.values().map(|rule| &rule.policy))
    }
}

impl<'n> Model<'n> {
    pub fn bgp_on(&self, router: usize) -> Option<Instance<'n>> {
        self.bgp.get(router).copied().flatten()
    }

    pub fn bgp_instances(&self) -> impl Iterator<Item = (usize, Instance<'n>)> {
        self.bgp.iter().enumerate().filter_map(|(router, instance)| Some((router, (*instance)?)))
    }
}

impl<'n> Problem<'_, '_, 'n> {
    /// Whether some route to the destination may enter BGP. `state` has only OSPF's own networks.
    pub(super) fn may_enter_bgp(&self, state: &State<'n>, lingering: &[(usize, Seed<'n>)]) -> bool {
        let (_, prospects) = self.possibilities(state, lingering);
        self.model.bgp_instances().any(|(router, instance)| {
            let routes = self.contenders(state, &prospects, router, None, Mood::Possible);
            let mut routes = routes.into_iter().flatten();
            routes.any(|it| instance.exports.admit(self.prefix, it.source, it.attributes).is_some())
        })
    }

    pub(super) fn solve_with_bgp(
        &self,
        mesh: &Mesh<'n>,
        bare: State<'n>,
        lingering: &[(usize, Seed<'n>)],
    ) -> Solution<'n> {
        let model = self.model;
        let with = |bgp: Selections<'n>| State { bgp, ..bare.clone() };
        let conceivable = with(model.routers().map(|it| self.conceivable(it)).collect());
        let (roles, prospects) = self.possibilities(&conceivable, lingering);
        let unsettled = vec![false; model.planes.members.len()];
        let rivals =
            |router| self.contenders(&bare, &prospects, router, Some(&unsettled), Mood::Possible);
        let contest = Contest::new(self, mesh, model.routers().map(rivals).collect());
        let (field, mut entangled) = (contest.narrow(), None);
        let given = model.routers().map(|router| {
            let possible = contest.selections(&field, router);
            let matters = |selection: &Selection<'n>| {
                self.sways_planes(router, &selection.offer, &contest.rivals[router], &prospects)
            };
            match possible {
                Some(certain) => certain.into_iter().collect(),
                None => {
                    entangled =
                        entangled.or(conceivable.bgp[router].iter().any(matters).then_some(router));
                    Vec::new()
                }
            }
        });
        let mut solution = self.solve(with(given.collect()), lingering);
        let (mut open, mut answered) = (std::mem::take(&mut solution.states), Vec::new());
        while let Some(state) = open.pop() {
            let outcome = Contest::new(self, mesh, self.rivals_in(&state)).settle();
            if outcome.needed_search {
                (solution.method, solution.is_bgp_disputed) = (Method::Search, true);
            }
            solution.doubt = solution.doubt.or(outcome.doubt);
            if solution.cycle.is_empty() {
                solution
                    .cycle
                    .extend(outcome.cycle.into_iter().map(|bgp| State { bgp, ..state.clone() }));
            }
            for bgp in outcome.states {
                let next = State { bgp, ..state.clone() };
                if entangled.is_none() || self.has_same_roles(&state, &next) {
                    let is_same = |it: &State<'n>| it.bgp == next.bgp && it.learned == next.learned;
                    solution.states.extend((!solution.states.iter().any(is_same)).then_some(next));
                } else if answered.len() < MAX_TURNS
                    && answered.iter().all(|it: &State<'n>| it.bgp != next.bgp)
                {
                    open.push(self.solve(with(next.bgp.clone()), lingering).typical().clone());
                    answered.push(next);
                }
            }
        }
        if solution.states.is_empty() && solution.cycle.is_empty() {
            solution.cycle = answered;
        }
        solution.seeds = super::solve::seeds_of(&roles);
        solution.is_in_bgp = true;
        let doubt = entangled.map(|router| self.entanglement(router));
        solution.doubt = solution
            .doubt
            .clone()
            .or(doubt)
            .or_else(|| mesh.undermined(model, self.prefix, &solution));
        solution
    }

    fn rivals_in(&self, state: &State<'n>) -> Rivals<'n> {
        let state = State { bgp: Rc::new([]), ..state.clone() };
        let best =
            |router| [state.active(self.model, router).map(Offer::active)].into_iter().collect();
        self.model.routers().map(best).collect()
    }

    fn has_same_roles(&self, one: &State<'n>, other: &State<'n>) -> bool {
        (0..one.learned.len()).all(|id| self.role_in(one, id) == self.role_in(other, id))
    }

    /// An offer for each distance and tag that a router's policies can give, and for each metric and
    /// next hop that redistribution can tell apart.
    fn conceivable(&self, router: usize) -> Vec<Selection<'n>> {
        let (Some(Instance { rules, .. }), mut all) = (self.model.bgp_on(router), Vec::new())
        else {
            return Vec::new();
        };
        let takers = self
            .model
            .planes
            .on(router)
            .filter_map(|(_, it)| it.exports.redistribute.get(rules.name));
        let metrics =
            Vec::from_iter(takers.flat_map(|rule| rule.policy.telling_metrics()).chain([0]));
        for neighbor in rules.config.neighbors.values() {
            let usual = if neighbor.session.is_external {
                rules.config.distance
            } else {
                rules.config.internal_distance
            };
            for term in neighbor.import.iter().flat_map(|policy| policy.alterations(self.prefix)) {
                for &metric in &metrics {
                    let (distance, tag) =
                        (term.distance().unwrap_or(usual), term.tag().unwrap_or(0));
                    let attributes = Attributes { distance, metric, tag };
                    let offer = Offer { source: rules.name, attributes, hops: Hops::new() };
                    let selection = Selection { offer, routes: SmallVec::new() };
                    all.extend((!all.contains(&selection)).then_some(selection));
                }
            }
        }
        all
    }

    /// Whether an offer of BGP can change what another plane on its router says.
    fn sways_planes(
        &self,
        router: usize,
        offer: &Offer<'n>,
        rivals: &[Option<Active<'n>>],
        prospects: &Prospects,
    ) -> bool {
        let beaten = rivals
            .iter()
            .filter(|rival| offer.competes() && rival.is_none_or(|it| offer.rank() < it.rank()));
        self.model.planes.on(router).any(|(id, _)| {
            let role = |active| match self.model.role(id, self.prefix, active) {
                Role::Relay if prospects[id].is_empty() => Role::Silent,
                role => role,
            };
            beaten.clone().any(|&rival| role(rival) != role(Some(offer.active())))
        })
    }

    fn entanglement(&self, router: usize) -> Remark {
        let name: Option<&Source> = self.model.bgp_on(router).map(|it| it.rules.name);
        let router = &self.model.network.routers[router];
        Remark {
            places: Vec::from_iter(name.map(|name| router.label(name, &[], "this instance"))),
            ..Remark::new(format!(
                "BGP and another plane on {} each depend on the other's route",
                router.name
            ))
        }
        .help("keep what one has redistributed from coming back, by a policy on prefixes or tags")
    }
}
