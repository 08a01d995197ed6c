//! Shows a finding with the routers' own code, on virtual time.

use std::time::Duration;

use ipnet::IpNet;
use routerd_config::ProtocolConfig;
use routerd_config::ospf::StubRouter;

use super::anomaly::Anomaly;
use super::{Kind, Replay};
use crate::model::{self, Method, Model, Scenario, State};
use crate::simulator::{Favorite, RouterId, Simulator};

/// In packets and timers, for all replays of one check: a few seconds.
const MAX_EVENTS: usize = 3_000_000;
/// Flooding alone would use that up in a network of more processes times adjacencies.
const MAX_SIZE: usize = 200_000;
/// Routes that change for this many calm periods in a row are taken to go on.
const PATIENCE: usize = 6;
const SEEDS: u64 = 3;

pub(super) struct Replayer<'m, 'n> {
    model: &'m Model<'n>,
    seed: u64,
    /// Longer than any timer that delays a route.
    calm: Duration,
    events_left: usize,
}

/// The events have been used up.
struct Exhausted;

impl<'m, 'n> Replayer<'m, 'n> {
    pub fn new(model: &'m Model<'n>, seed: u64) -> Self {
        let processes = &model.planes.processes;
        let delays = processes.iter().filter_map(|process| match process.kind {
            model::Kind::Rip(config) if config.emulate.is_some() => {
                Some(config.timers.timeout + config.timers.update)
            }
            model::Kind::Rip(config) => Some(config.timers.update * 3 / 2),
            model::Kind::Eigrp(config) => config.interfaces.values().map(|it| 2 * it.hello).max(),
            model::Kind::Ospf(config) => {
                let shy = if let StubRouter::OnStartup(span) = config.stub_router {
                    span
                } else {
                    Duration::ZERO
                };
                let waits = config.interfaces.values().map(|it| it.dead + it.hello + it.retransmit);
                Some(waits.max()? + shy + 2 * (config.timers.lsa_interval + config.timers.spf_long))
            }
        });
        let neighbors =
            model.bgp_instances().flat_map(|(_, it)| it.rules.config.neighbors.values());
        let delays = delays.chain(neighbors.map(|it| it.timers.hold + it.timers.connect_retry));
        let size = processes.len() * processes.iter().map(|it| it.listeners.len()).sum::<usize>();
        let events_left = if size > MAX_SIZE { 0 } else { MAX_EVENTS };
        Self {
            model,
            seed,
            calm: delays.max().unwrap_or_default() + Duration::from_secs(5),
            events_left,
        }
    }

    /// `None` if the routers did otherwise.
    pub fn replay(
        &mut self,
        scenario: &mut Scenario<'m, 'n>,
        anomaly: &Anomaly<'n>,
    ) -> Option<Replay> {
        let solution = scenario.solve(anomaly.destination);
        let needs_steering = solution.method == Method::Search;
        let witnesses: Vec<(&State<'n>, bool)> = match anomaly.signature.kind {
            Kind::Oscillation => vec![(&solution.cycle[0], false)],
            Kind::OrderDependence => solution.states.iter().map(|state| (state, true)).collect(),
            Kind::Loop | Kind::Blackhole => vec![(&solution.states[anomaly.state], true)],
        };
        let (first_seed, needed, mut shown) = (self.seed, witnesses.len().min(2), 0);
        for (state, is_stable) in witnesses {
            for seed in (0..SEEDS).map(|attempt| first_seed.wrapping_add(attempt)) {
                let Ok(outcome) =
                    self.run(scenario, anomaly, seed, needs_steering.then_some(state))
                else {
                    return Some(Replay::Skipped);
                };
                if outcome.map_or(!is_stable, |it| {
                    is_stable && agrees(&it, scenario, anomaly.destination, state)
                }) {
                    shown += 1;
                    break;
                }
            }
            if shown == needed {
                return Some(Replay::Confirmed);
            }
        }
        None
    }

    /// Whether the routers, switched on together, come to rest on a destination. With one stable
    /// state they still might not, if messages on their way keep displacing each other.
    pub fn converges(&mut self, index: usize) -> bool {
        let (model, prefix) = (self.model, self.model.destinations.all[index].prefix);
        if self.events_left == 0 {
            return true;
        }
        let mut simulator =
            model.network.simulate_with(self.seed, |it| model.destinations.is_representative(it));
        self.settle(&mut simulator, prefix).unwrap_or(true)
    }

    /// The routers once they have settled, or `None` if they do not.
    fn run(
        &mut self,
        scenario: &Scenario<'m, 'n>,
        anomaly: &Anomaly<'n>,
        seed: u64,
        goal: Option<&State<'n>>,
    ) -> Result<Option<Simulator>, Exhausted> {
        self.events_left.checked_sub(1).ok_or(Exhausted)?;
        let (model, prefix) = (self.model, self.model.destinations.all[anomaly.destination].prefix);
        let mut simulator = model
            .network
            .simulate_with(seed, |prefix| model.destinations.is_representative(prefix));
        // Some states need the others' routes to be late, and some need them first as a foothold.
        let is_exclusive = seed == self.seed;
        for (router, state) in model.routers().zip(goal.into_iter().cycle()) {
            let source = state.active(model, router).map(|offer| offer.source.clone());
            simulator.favor(RouterId(router), Some(Favorite { prefix, source, is_exclusive }));
        }
        let reload = |simulator: &mut Simulator, goal: Option<&State<'n>>| {
            for (router, _) in model.bgp_instances() {
                let mut config = model
                    .network
                    .config_with(router, |it| model.destinations.is_representative(it));
                let selection = goal.and_then(|state| state.bgp.get(router)?.first());
                for instance in config.instances.values_mut() {
                    if let (ProtocolConfig::Bgp(bgp), Some(selection)) = (instance, selection) {
                        let others = bgp
                            .neighbors
                            .iter_mut()
                            .filter(|(it, _)| **it != selection.routes[0].0);
                        others.for_each(|(_, neighbor)| neighbor.import = None);
                    }
                }
                simulator.configure(RouterId(router), config);
            }
        };
        // The same goes for the routes of other BGP neighbours than the one that is to win.
        reload(&mut simulator, goal);
        if !scenario.down.is_empty() {
            self.settle(&mut simulator, prefix)?;
        }
        for &at in &scenario.down {
            simulator.set_interface_up(RouterId(at.router), &model.network.port(at).name, false);
        }
        if goal.is_some() {
            self.settle(&mut simulator, prefix)?;
            model.routers().for_each(|router| simulator.favor(RouterId(router), None));
            reload(&mut simulator, None);
        }
        Ok(self.settle(&mut simulator, prefix)?.then_some(simulator))
    }

    /// Runs until the routes to a prefix have been still for a while, and tells whether they were.
    fn settle(&mut self, simulator: &mut Simulator, prefix: IpNet) -> Result<bool, Exhausted> {
        let look = |simulator: &Simulator, router| {
            (simulator.fib_changes(router), simulator.route(router, prefix))
        };
        let mut seen: Vec<_> =
            self.model.routers().map(|router| look(simulator, RouterId(router))).collect();
        for period in 0..PATIENCE {
            let (end, mut is_still) = (simulator.now() + self.calm, period > 0);
            while let Some(router) = simulator.step(end) {
                self.events_left = self.events_left.checked_sub(1).ok_or(Exhausted)?;
                if simulator.fib_changes(router) != seen[router.0].0 {
                    let old = std::mem::replace(&mut seen[router.0], look(simulator, router));
                    is_still &= old.1 == seen[router.0].1;
                }
            }
            if is_still {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn agrees<'n>(
    simulator: &Simulator,
    scenario: &mut Scenario<'_, 'n>,
    index: usize,
    state: &State<'n>,
) -> bool {
    let (destinations, routes) =
        (&scenario.model.destinations.all, scenario.forwarding(index, state));
    routes.iter().enumerate().all(|(router, route)| match route {
        None => simulator.route(RouterId(router), destinations[index].prefix).is_none(),
        Some((by, offer)) => {
            simulator.route(RouterId(router), destinations[*by].prefix).is_some_and(|real| {
                real.source == *offer.source && real.forwarding.hops() == &offer.hops[..]
            })
        }
    })
}
