//! A network with some links down. Static routes, flows and next hops are left to the daemon's
//! own RIB manager and agents.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::LazyLock;

use ipnet::IpNet;
use routerd_config::{Attributes, Problems, Source};
use routerd_ribmgr::{Hop, NextHop, NextHops, OfferBatch, Time};
use rustc_hash::FxHashMap;

use super::bgp::Mesh;
use super::link_state::LinkState;
use super::route::{Hops, Seed};
use super::solve::Problem;
use super::{Model, Offer, Solution, State};
use crate::network::PortId;
use crate::remark::Remark;
use crate::simulator;

pub(super) static CONNECTED: LazyLock<Source> = LazyLock::new(Source::connected);
/// Of next hops that resolve through routes whose next hops do so in turn.
const MAX_DEPTH: usize = 64;

pub(crate) struct Scenario<'m, 'n> {
    pub model: &'m Model<'n>,
    /// The links that have failed.
    pub failed: Vec<usize>,
    pub down: Vec<PortId>,
    /// By router, for those that have static routes or flows.
    pub(super) locals: Vec<Option<simulator::Router>>,
    /// The routers that have flows.
    pub(super) switches: Vec<usize>,
    link_state: LinkState<'m, 'n>,
    /// The solutions that others build on.
    kept: FxHashMap<usize, Rc<Solution<'n>>>,
    /// By destination: what may have been redistributed before any link failed.
    lingering: Vec<Vec<(usize, Seed<'n>)>>,
    /// The destinations whose next hops are being resolved.
    resolving: Vec<usize>,
    /// The learned routes that the RIBs in `locals` have been given.
    lent: Vec<(usize, &'n Source, IpNet)>,
    surrenders: Cell<usize>,
    /// Once it has been needed. It is `None` inside while the routes under it are worked out.
    mesh: Option<Option<Rc<Mesh<'n>>>>,
}

impl<'m, 'n> Scenario<'m, 'n> {
    pub fn new(model: &'m Model<'n>) -> Self {
        let (network, destinations) = (model.network, &model.destinations);
        let switches: Vec<usize> =
            model.routers().filter(|&it| !network.routers[it].flows.is_empty()).collect();
        let mut is_needed = vec![false; network.routers.len()];
        let holders = destinations.all.iter().flat_map(|destination| &destination.holders);
        holders.chain(&switches).for_each(|&router| is_needed[router] = true);
        let start = |router: usize| -> Result<_, Problems> {
            network.start_alone(router, |prefix| destinations.is_representative(prefix))
        };
        Self {
            model,
            failed: Vec::new(),
            down: Vec::new(),
            // A router whose flows are refused is in no network.
            locals: model.routers().map(|it| is_needed[it].then(|| start(it).ok())?).collect(),
            switches,
            link_state: LinkState::new(model, &[]),
            kept: FxHashMap::default(),
            lingering: Vec::new(),
            resolving: Vec::new(),
            lent: Vec::new(),
            surrenders: Cell::new(0),
            mesh: None,
        }
    }

    /// Makes these the only links that are down.
    pub fn fail(&mut self, cables: &[usize]) {
        let model = self.model;
        let redistributes =
            model.planes.processes.iter().any(|it| !it.exports.redistribute.is_empty());
        if self.lingering.is_empty() && redistributes {
            let all = 0..model.destinations.all.len();
            self.lingering = all.map(|index| self.solve(index).seeds.clone()).collect();
        }
        let down: Vec<PortId> =
            cables.iter().flat_map(|&it| &model.network.cables[it].ports).copied().collect();
        for (router, source, prefix) in std::mem::take(&mut self.lent) {
            self.lend(router, source, prefix, None);
        }
        for at in std::mem::replace(&mut self.down, down.clone()).into_iter().chain(down) {
            if let Some(local) = &mut self.locals[at.router] {
                local.ports.set_up(at.ifindex(), !self.down.contains(&at));
                local.announce_interfaces(Time::ZERO);
                local.settle(Time::ZERO);
            }
        }
        (self.failed, self.link_state) = (cables.into(), LinkState::new(model, &self.down));
        self.kept.clear();
        self.mesh = None;
    }

    /// BGP's sessions, unless they are just being worked out.
    pub fn mesh(&mut self) -> Option<Rc<Mesh<'n>>> {
        if self.mesh.is_none() {
            self.mesh = Some(None);
            self.mesh = Some(Some(Rc::new(Mesh::of(self))));
            self.kept.clear();
        }
        self.mesh.clone().flatten()
    }

    pub fn solve(&mut self, index: usize) -> Rc<Solution<'n>> {
        if let Some(known) = self.kept.get(&index) {
            return known.clone();
        }
        let mesh = if self.model.bgp.is_empty() { None } else { self.mesh() };
        let doubt = self.resolve_next_hops(index);
        let lingering = self.lingering.get(index).map_or(&[][..], Vec::as_slice);
        let mut solution = self.pose(index, |problem, state| match mesh {
            Some(mesh) if problem.may_enter_bgp(&state, lingering) => {
                problem.solve_with_bgp(&mesh, state, lingering)
            }
            _ => problem.solve(state, lingering),
        });
        solution.doubt = solution.doubt.or(doubt);
        let solution = Rc::new(solution);
        if self.model.destinations.all[index].has_children || !self.resolving.is_empty() {
            self.kept.insert(index, solution.clone());
        }
        solution
    }

    /// By router: whether some plane is meant to bring it a route to a solved destination.
    pub fn intended(&self, index: usize) -> Vec<bool> {
        self.pose(index, |problem, state| problem.intended(&state))
    }

    /// The role that each of a router's processes takes in a state of a solved destination.
    pub fn roles(
        &self,
        index: usize,
        state: &State<'n>,
        router: usize,
    ) -> Vec<(usize, super::Role<'n>)> {
        let processes = self.model.planes.of_router[router].clone();
        self.pose(index, |problem, _| {
            processes.map(|id| (id, problem.role_in(state, id))).collect()
        })
    }

    /// The gateways of a router's static routes to a destination that are not on its own links.
    pub fn remote_gateways(&self, router: usize, index: usize) -> Vec<IpAddr> {
        let Some(local) = &self.locals[router] else { return Vec::new() };
        let routes = local.rib.routes(self.model.destinations.all[index].prefix);
        let gateways =
            routes.flat_map(|route| route.next_hops.members()).filter_map(|hop| match hop {
                NextHop::Via(gateway) => Some(*gateway),
                NextHop::OnLink(_) => None,
            });
        let is_remote = |gateway: &IpAddr| {
            let longest = self.model.destinations.covering((*gateway).into()).next();
            longest.is_none_or(|longest| !self.is_attached(router, longest))
        };
        gateways.filter(is_remote).collect()
    }

    /// Whether a router has a static route or a flow in its RIB for a destination, usable or not.
    pub fn has_own_route(&self, router: usize, index: usize) -> bool {
        let prefix = self.model.destinations.all[index].prefix;
        let mut routes = self.locals[router].iter().flat_map(|local| local.rib.routes(prefix));
        routes.any(|route| {
            (1..u8::MAX).contains(&route.attributes.distance) && !self.is_lent(router, route.source)
        })
    }

    fn is_lent(&self, router: usize, source: &Source) -> bool {
        self.model.planes.named(router, source).is_some() || source.protocol() == "bgp"
    }

    pub fn attachments(&self, index: usize) -> impl Iterator<Item = PortId> + Clone {
        let all = self.model.destinations.all[index].attachments.iter().copied();
        all.filter(|at| !self.down.contains(at))
    }

    fn is_attached(&self, router: usize, index: usize) -> bool {
        self.attachments(index).any(|at| at.router == router)
    }

    fn pose<T>(&self, index: usize, ask: impl FnOnce(&Problem<'_, 'm, 'n>, State<'n>) -> T) -> T {
        let (model, destination) = (self.model, &self.model.destinations.all[index]);
        let (prefix, routers) = (destination.prefix, &model.network.routers);
        let own_name = |router: usize, source: &Source| {
            routers[router].config.instances.get_key_value(source).map(|it| it.0)
        };
        let mut local = vec![None; routers.len()];
        for &router in &destination.holders {
            let routes = self.locals[router].iter().flat_map(|it| it.rib.routes(prefix));
            local[router] =
                routes.filter(|it| !self.is_lent(router, it.source)).find_map(|route| {
                    let (source, hops) =
                        (own_name(router, route.source)?, route.forwarding?.hops().into());
                    Some(Offer { source, attributes: route.attributes, hops })
                });
        }
        for at in self.attachments(index).collect::<Vec<_>>().into_iter().rev() {
            let hops = Hops::from_elem(Hop { gateway: None, ifindex: at.ifindex() }, 1);
            let attributes = Attributes { distance: 0, metric: 0, tag: 0 };
            local[at.router] = Some(Offer { source: &CONNECTED, attributes, hops });
        }
        let preempted = self.switches.iter().filter_map(|&router| {
            Some((router, own_name(router, self.locals[router].as_ref()?.rib.preemptor(prefix)?)?))
        });
        let mut state = State {
            local: local.into(),
            learned: vec![None; model.planes.processes.len()],
            bgp: Rc::new([]),
        };
        let problem = Problem {
            model,
            link_state: &self.link_state,
            down: &self.down,
            surrenders: &self.surrenders,
            destination,
            prefix,
            local: state.local.clone(),
            preempted: &preempted.collect::<Vec<_>>(),
            is_internal: self.link_state.offer_internal(index, &mut state.learned),
        };
        ask(&problem, state)
    }

    /// Gives the RIBs the learned routes that a destination's static routes may resolve through.
    fn resolve_next_hops(&mut self, index: usize) -> Option<Remark> {
        let (model, mut doubt) = (self.model, None);
        self.resolving.push(index);
        for &router in &model.destinations.all[index].holders {
            for gateway in self.remote_gateways(router, index) {
                let via_default = model.network.routers[router].config.rib.resolve_via_default;
                for carrier in model.destinations.covering(gateway.into()).filter(|&it| it != index)
                {
                    let prefix = model.destinations.all[carrier].prefix;
                    if self.is_attached(router, carrier) || prefix.prefix_len() == 0 && !via_default
                    {
                        break;
                    }
                    if self.resolving.contains(&carrier) || self.resolving.len() > MAX_DEPTH {
                        // The RIB manager itself breaks a ring of static routes that no plane carries.
                        let is_carried =
                            self.pose(carrier, |it, state| it.intended(&state).contains(&true));
                        let has_plane = model
                            .planes
                            .processes
                            .iter()
                            .any(|it| it.exports.redistribute.contains_key(&Source::statics()));
                        if is_carried || has_plane || self.resolving.len() > MAX_DEPTH {
                            doubt = Some(self.tangle(router, index, prefix));
                        }
                        continue;
                    }
                    let solution = self.solve(carrier);
                    doubt = doubt.or(solution.doubt.clone());
                    let state = solution.typical();
                    let bgp = state.bgp.get(router).and_then(|it| Some(&it.first()?.offer));
                    let planes = model
                        .planes
                        .on(router)
                        .map(|(id, it)| (it.name, state.learned[id].as_ref()));
                    let mut is_reached = false;
                    for (source, offer) in
                        planes.chain(model.bgp_on(router).map(|it| (it.rules.name, bgp)))
                    {
                        self.lent.push((router, source, prefix));
                        self.lend(router, source, prefix, offer);
                        is_reached |= offer.is_some_and(Offer::competes);
                    }
                    if is_reached {
                        break;
                    }
                }
            }
        }
        self.resolving.pop();
        doubt
    }

    fn tangle(&self, router: usize, index: usize, carrier: IpNet) -> Remark {
        let (router, prefix) =
            (&self.model.network.routers[router], self.model.destinations.all[index].prefix);
        let place = router
            .file
            .key(&["static", &prefix.to_string()], format!("resolves through {carrier}"));
        Remark::new("next hops resolve through each other's routes, or too deeply").at(place)
    }

    fn lend(&mut self, router: usize, source: &Source, prefix: IpNet, offer: Option<&Offer<'n>>) {
        let Some(local) = &mut self.locals[router] else { return };
        let offer = offer.map(|Offer { attributes, hops, .. }| routerd_ribmgr::Offer {
            attributes: *attributes,
            next_hops: match hops.is_empty() {
                true => NextHops::Blackhole,
                false => hops.iter().copied().map(NextHop::OnLink).collect(),
            },
        });
        let mut batch = OfferBatch::default();
        batch.push(prefix, offer.as_slice());
        local.rib.offer(source, &batch);
        local.settle(Time::ZERO);
    }
}
