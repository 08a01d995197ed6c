//! Settles the planes of one destination that can end in only one way.

use std::cell::Cell;
use std::rc::Rc;

use ipnet::IpNet;
use routerd_config::Source;
use smallvec::SmallVec;

use super::link_state::LinkState;
use super::possible::{Mood, Prospects, Roles};
use super::route::Seed;
use super::search::Dispute;
use super::{Destination, Model, Offer, Role, State};
use crate::network::PortId;
use crate::remark::Remark;

/// One destination, with some interfaces down.
pub(super) struct Problem<'s, 'm, 'n> {
    pub model: &'m Model<'n>,
    pub link_state: &'s LinkState<'m, 'n>,
    pub down: &'s [PortId],
    pub destination: &'m Destination,
    pub prefix: IpNet,
    pub local: Rc<[Option<Offer<'n>>]>,
    /// The routers where an agent takes all its traffic, in order.
    pub preempted: &'s [(usize, &'n Source)],
    /// By process: whether it is a network inside its OSPF plane.
    pub is_internal: Vec<bool>,
    /// How many searches have given up so far.
    pub surrenders: &'s Cell<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    /// No plane's outcome depends on itself.
    Induction,
    Search,
}

pub(crate) struct Solution<'n> {
    /// The stable states, or the first few of them.
    pub states: Vec<State<'n>>,
    /// States that follow each other for ever, if the network can fail to converge.
    pub cycle: Vec<State<'n>>,
    pub method: Method,
    /// Why there may be other stable states than these.
    pub doubt: Option<Remark>,
    /// Whether BGP may carry it, and whether BGP's routers may then end in several ways or in none.
    pub is_in_bgp: bool,
    pub is_bgp_disputed: bool,
    pub preempted: Vec<(usize, &'n Source)>,
    /// What processes may have brought in at some time, which can outlive a failure.
    pub(super) seeds: Vec<(usize, Seed<'n>)>,
}

/// How a process's role is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part<'n> {
    Fixed(Role<'n>),
    /// It relays its route if that beats the settled ones: no unsettled one can be better.
    Dominant,
    Open,
}

impl<'n> Solution<'n> {
    /// A state that the network can be in.
    pub fn typical(&self) -> &State<'n> {
        self.states.first().unwrap_or_else(|| &self.cycle[0])
    }

    pub fn is_redistributed(&self) -> bool {
        !self.seeds.is_empty() || self.is_in_bgp
    }

    /// The processes that may bring it in from another source, with that source.
    pub fn entries(&self) -> impl Iterator<Item = (usize, &'n Source)> {
        self.seeds.iter().map(|&(id, seed)| (id, seed.source))
    }

    pub fn preemptor(&self, router: usize) -> Option<&'n Source> {
        self.preempted.iter().find(|(it, _)| *it == router).map(|(_, agent)| *agent)
    }
}

impl<'n> Problem<'_, '_, 'n> {
    pub fn origins(&self) -> impl Iterator<Item = (usize, PortId)> + Clone {
        self.destination.origins.iter().copied().filter(|(_, at)| !self.down.contains(at))
    }

    pub fn is_preempted(&self, router: usize) -> bool {
        self.preempted.binary_search_by_key(&router, |(router, _)| *router).is_ok()
    }

    /// The role that a process takes in a state.
    pub fn role_in(&self, state: &State<'n>, id: usize) -> Role<'n> {
        let router = self.model.planes.processes[id].router;
        let active = state.active(self.model, router);
        let told = active.filter(|route| route.is_connected() || !self.is_preempted(router));
        self.model.role(id, self.prefix, told.map(Offer::active))
    }

    /// By router: whether the configs mean it to have a route. `state` has only OSPF's own networks.
    pub fn intended(&self, state: &State<'n>) -> Vec<bool> {
        let mut roles = vec![SmallVec::new(); state.learned.len()];
        let prospects = self.grow(state, &mut roles, Mood::Intended);
        let is_meant = |router: usize| {
            let mut offers =
                prospects[self.model.planes.of_router[router].clone()].iter().flatten();
            offers.any(|&(distance, _)| distance < u8::MAX)
        };
        self.model.routers().map(is_meant).collect()
    }

    /// `state` has only OSPF's own networks, and `lingering` is what may be left from earlier.
    pub fn solve(&self, mut state: State<'n>, lingering: &[(usize, Seed<'n>)]) -> Solution<'n> {
        let planes = &self.model.planes;
        let mut solution = Solution {
            states: Vec::new(),
            cycle: Vec::new(),
            method: Method::Induction,
            doubt: None,
            is_in_bgp: false,
            is_bgp_disputed: false,
            preempted: self.preempted.into(),
            seeds: Vec::new(),
        };
        if self.model.planes.is_plain_link_state && self.prefix.prefix_len() > 0 {
            solution.states.push(state);
            return solution;
        }
        let (mut roles, mut prospects) = self.possibilities(&state, lingering);
        solution.seeds = seeds_of(&roles);
        solution.doubt = self.metric_rewriter(&prospects).map(|id| {
            let process = &planes.processes[id];
            let router = &self.model.network.routers[process.router];
            Remark::new(format!(
                "a policy of {} on {} can lower a metric",
                process.name, router.name
            ))
            .at(router.label(process.name, &[], "so this plane need not end on shortest paths"))
            .help("give the interface a `cost`, or have the policy set a distance")
        });
        let mut settled = vec![false; planes.members.len()];
        loop {
            for (plane, members) in planes.members.iter().enumerate() {
                settled[plane] |= members.iter().all(|&id| prospects[id].is_empty());
            }
            let parts = self.narrow(&state, &prospects, &settled, &mut roles);
            let is_known =
                |plane: &usize| planes.members[*plane].iter().all(|&id| parts[id] != Part::Open);
            let unsettled = (0..settled.len()).filter(|&plane| !settled[plane]);
            let ready: Vec<usize> = unsettled.filter(is_known).collect();
            state = self.converge(&state, &ready, &parts);
            ready.iter().for_each(|&plane| settled[plane] = true);
            if settled.iter().all(|&is_settled| is_settled) {
                solution.states.push(state);
                return solution;
            }
            let narrowed = self.flood(&roles, Mood::Possible);
            let size = |prospects: &Prospects| prospects.iter().map(SmallVec::len).sum::<usize>();
            if ready.is_empty() && size(&narrowed) >= size(&prospects) {
                solution.method = Method::Search;
                Dispute::new(self, &state, &prospects, &settled, parts).search(&mut solution);
                return solution;
            }
            prospects = narrowed;
        }
    }

    /// Every role that a process may take at some time, and every offer that it may then make.
    pub fn possibilities(
        &self,
        state: &State<'n>,
        lingering: &[(usize, Seed<'n>)],
    ) -> (Roles<'n>, Prospects) {
        let planes = &self.model.planes;
        let mut roles: Roles<'n> = vec![SmallVec::new(); planes.processes.len()];
        lingering.iter().for_each(|&(id, seed)| roles[id].push(Role::Originate(seed)));
        // A route that was there for a moment can go on feeding itself through redistribution.
        let mut sources = planes.processes.iter().flat_map(|it| it.exports.redistribute.keys());
        if sources.any(Source::is_instance) {
            let intact =
                Problem { down: &[], local: self.local.clone(), is_internal: Vec::new(), ..*self };
            intact.grow(state, &mut roles, Mood::Passing);
        }
        let prospects = self.grow(state, &mut roles, Mood::Possible);
        (roles, prospects)
    }

    /// Leaves each process of an unsettled plane only the roles that it can still end in.
    fn narrow(
        &self,
        state: &State<'n>,
        prospects: &Prospects,
        settled: &[bool],
        roles: &mut Roles<'n>,
    ) -> Vec<Part<'n>> {
        let mut parts = vec![Part::Fixed(Role::Silent); roles.len()];
        for router in self.model.routers() {
            let mut unsettled =
                self.model.planes.on(router).filter(|(_, it)| !settled[it.plane]).peekable();
            if unsettled.peek().is_none() {
                continue;
            }
            let contenders =
                self.contenders(state, prospects, router, Some(settled), Mood::Possible);
            for (id, process) in unsettled {
                roles[id].clear();
                for &active in &contenders {
                    let role = self.model.role(id, self.prefix, active);
                    if !roles[id].contains(&role) {
                        roles[id].push(role);
                    }
                }
                let ranks =
                    contenders[1..].iter().flatten().map(|it| (it.attributes.distance, it.source));
                let worst_own = ranks.clone().filter(|(_, source)| *source == process.name).max();
                let best_other = ranks.filter(|(_, source)| *source != process.name).min();
                let originates = roles[id].iter().any(|role| matches!(role, Role::Originate(_)));
                parts[id] = match roles[id][..] {
                    [only] => Part::Fixed(only),
                    _ if !originates && best_other.is_none_or(|other| worst_own < Some(other)) => {
                        Part::Dominant
                    }
                    _ => Part::Open,
                };
            }
        }
        parts
    }

    /// `settled` with the offers of some more planes, none of whose processes is open.
    pub fn converge(&self, settled: &State<'n>, planes: &[usize], parts: &[Part<'n>]) -> State<'n> {
        let (mut state, all) = (settled.clone(), &self.model.planes);
        let role = |id: usize| if let Part::Fixed(role) = parts[id] { Some(role) } else { None };
        let members = planes.iter().map(|&plane| &all.members[plane]);
        let is_link_state = |members: &&Vec<usize>| all.processes[members[0]].is_link_state();
        for members in members.clone().filter(is_link_state) {
            let seeds = members.iter().filter_map(|&id| match role(id)? {
                Role::Originate(seed) => Some((id, seed)),
                _ => None,
            });
            let seeds: Vec<_> = seeds.collect();
            for &id in members.iter().filter(|&&id| !self.is_internal[id]) {
                state.learned[id] = self.link_state.external(id, self.prefix, &seeds);
            }
        }
        let wins = |id: usize, offer: &Offer<'n>| {
            let rival = settled.active(self.model, all.processes[id].router);
            offer.competes() && rival.is_none_or(|rival| offer.rank() < rival.rank())
        };
        let vectors = members.filter(|it| !is_link_state(it)).flatten().copied();
        self.converge_vectors(vectors, role, wins, &mut state.learned);
        state
    }
}

pub(super) fn seeds_of<'n>(roles: &Roles<'n>) -> Vec<(usize, Seed<'n>)> {
    let each =
        roles.iter().enumerate().flat_map(|(id, roles)| roles.iter().map(move |it| (id, it)));
    each.filter_map(
        |(id, role)| if let Role::Originate(seed) = role { Some((id, *seed)) } else { None },
    )
    .collect()
}
