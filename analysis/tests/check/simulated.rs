//! The model against the routers' own code, on random networks with areas, policies and LANs.

use std::time::Duration;

use routerd_analysis::simulator::{RouterId, Simulator};
use routerd_analysis::{Network, Outlook, Route};
use routerd_ribmgr::Status;

use crate::{read, seeds};

/// A router's usable offers as the model lists them: of its own routes only the best.
fn offers(simulator: &Simulator, router: usize, prefix: ipnet::IpNet) -> Vec<Route> {
    let rib = simulator.rib(RouterId(router));
    let (mut routes, mut has_own) = (Vec::new(), false);
    for route in
        rib.routes(prefix).filter(|it| matches!(it.status, Status::Active | Status::Backup))
    {
        if route.source.is_instance() || !std::mem::replace(&mut has_own, true) {
            let hops = route.forwarding.unwrap().hops().iter();
            let mut hops: Vec<_> =
                hops.map(|hop| (rib.interfaces().name_of(hop.ifindex), hop.gateway)).collect();
            hops.sort_unstable();
            let (distance, metric) = (route.attributes.distance, route.attributes.metric);
            routes.push(Route { source: route.source.clone(), distance, metric, hops });
            if distance == 0 {
                break;
            }
        }
    }
    routes
}

/// How many prefixes were compared, and how many of them have several stable states.
fn compare(
    network: &Network,
    simulator: &mut Simulator,
    outlooks: &[Outlook],
    case: &str,
) -> [usize; 2] {
    let routers = 0..network.routers().count();
    let state = |simulator: &Simulator, prefix| {
        Vec::from_iter(routers.clone().map(|it| offers(simulator, it, prefix)))
    };
    // What resolves through a route that can end in several ways is predicted for only one of them.
    let is_moot = outlooks.iter().any(|it| {
        it.states.len() != 1 && it.prefixes.iter().any(|it| it.to_string().starts_with("10."))
    });
    let sure = outlooks.iter().filter(|it| it.is_certain && !it.states.is_empty());
    let sure = sure.flat_map(|it| it.prefixes.iter().map(move |&prefix| (prefix, &it.states)));
    let sure: Vec<_> =
        sure.filter(|(prefix, _)| !is_moot || prefix.to_string().starts_with("10.")).collect();
    let differing = |simulator: &Simulator| {
        sure.iter().find(|(prefix, states)| !states.contains(&state(simulator, *prefix)))
    };
    simulator.run_for(Duration::from_secs(20));
    let changes = |simulator: &Simulator| {
        routers.clone().map(|it| simulator.fib_changes(RouterId(it))).sum::<u64>()
    };
    let mut before = 0;
    for _ in 0..100 {
        before = changes(simulator);
        if differing(simulator).is_none() {
            return [sure.len(), sure.iter().filter(|(_, states)| states.len() > 1).count()];
        }
        simulator.run_for(Duration::from_millis(2950));
    }
    // Routers with a choice of states may also go on wavering between them.
    let is_wavering = changes(simulator) > before;
    let mut wrong =
        sure.iter().filter(|(prefix, states)| !states.contains(&state(simulator, *prefix)));
    let Some((prefix, states)) = wrong.find(|(_, states)| states.len() == 1 || !is_wavering) else {
        return [0, 0];
    };
    let seen = state(simulator, *prefix);
    let lines = routers.clone().filter(|&it| seen[it] != states[0][it]);
    let lines: String =
        lines.map(|it| format!("\nr{it} has {:?}\n   not {:?}", seen[it], states[0][it])).collect();
    panic!(
        "{case}: {prefix} is in none of {} states, after {} more changes{lines}",
        states.len(),
        changes(simulator) - before
    );
}

/// Compares with all links up, and then without one.
pub fn agrees(network: &Network, seed: u64) -> [[usize; 2]; 2] {
    let mut simulator = network.simulate(seed);
    let intact = compare(network, &mut simulator, &network.predict(&[]), &format!("seed {seed}"));
    let link = seed as usize % network.links().count();
    for (router, interface) in network.links().nth(link).unwrap() {
        simulator.set_interface_up(RouterId(router), interface, false);
    }
    let case = format!("seed {seed} without link {link}");
    [intact, compare(network, &mut simulator, &network.predict(&[link]), &case)]
}

#[test]
fn the_routers_end_in_a_predicted_state_also_after_a_link_fails() {
    let counts = seeds(200).flat_map(|seed| agrees(&read(&routerd_networks::random(seed)), seed));
    let counts = Vec::from_iter(counts);
    let [compared, disputed] = [0, 1].map(|it| counts.iter().map(|count| count[it]).sum::<usize>());
    assert!(compared > 10 * counts.len() && disputed > counts.len() / 20, "{compared} {disputed}");
}
