//! What a report says of BGP.

use std::net::IpAddr;

use routerd_config::Problem;

use super::explain::{Case, Story};
use crate::model::{Model, Scenario, State};
use crate::remark::{Remark, list};

/// Of each sort.
const MAX_REMARKS: usize = 100;
const MAX_TOLD: usize = 8;

fn label(
    model: &Model<'_>,
    router: usize,
    neighbor: IpAddr,
    key: &[&str],
    text: String,
) -> Option<Problem> {
    let neighbor = neighbor.to_string();
    let keys = [&["neighbor", &neighbor], key].concat();
    Some(model.network.routers[router].label(model.bgp_on(router)?.rules.name, &keys, text))
}

fn about(model: &Model<'_>, router: usize, neighbor: IpAddr, message: String) -> Remark {
    let place = label(model, router, neighbor, &[], "this neighbour".into());
    Remark { places: Vec::from_iter(place), ..Remark::new(message) }
}

/// The sessions between routers of the network that cannot come up.
pub(super) fn mistakes(model: &Model<'_>) -> Vec<Remark> {
    if model.bgp.is_empty() {
        return Vec::new();
    }
    let mut scenario = Scenario::new(model);
    let Some(mesh) = scenario.mesh() else { return Vec::new() };
    // A session may yet come up over BGP's own routes, and their solution is then in doubt.
    let mut is_certain = |neighbor: IpAddr| {
        model
            .destinations
            .covering(neighbor.into())
            .all(|index| scenario.solve(index).doubt.is_none())
    };
    let faults = mesh.faults.iter().filter(|(_, neighbor, _)| is_certain(*neighbor));
    let remarks = faults.take(MAX_REMARKS).map(|(router, neighbor, why)| {
        let name = &model.network.routers[*router].name;
        about(model, *router, *neighbor, format!("{name} gets no session with {neighbor}: {why}"))
    });
    remarks.collect()
}

/// What routers outside the files may announce.
pub(super) fn strangers(model: &Model<'_>) -> Vec<Remark> {
    let all = model.bgp_instances().flat_map(|(router, instance)| {
        let heard = instance.rules.config.neighbors.iter().filter(|(address, it)| {
            let is_heard =
                !it.shutdown && it.import.as_ref().is_some_and(|policy| !policy.is_empty());
            is_heard && model.port_with(**address).is_none()
        });
        heard.map(move |(&address, _)| {
            let name = &model.network.routers[router].name;
            about(
                model,
                router,
                address,
                format!("the routes that {address} sends to {name} are not known"),
            )
            .help("add a routerd node with that address, which announces some")
        })
    });
    all.take(MAX_REMARKS).collect()
}

pub(super) fn warnings(model: &Model<'_>) -> Vec<Remark> {
    let all = model.bgp_instances().flat_map(|(router, instance)| {
        instance.rules.config.neighbors.iter().filter_map(move |(&address, it)| {
            let lacking = [("import", &it.import), ("export", &it.export)].into_iter();
            let lacking = Vec::from_iter(
                lacking.filter(|(_, it)| it.is_none()).map(|(key, _)| format!("no `{key}`")),
            );
            let name = &model.network.routers[router].name;
            let message =
                format!("{name} has {} policy for {address}, so no route passes", list(&lacking));
            lacking.first().map(|_| {
                about(model, router, address, message).help("write \"none\" if that is meant")
            })
        })
    });
    all.take(MAX_REMARKS).collect()
}

impl<'n> Case<'_, '_, 'n> {
    /// Fig. 4 of "Instability Free Routing": routers on the way to an exit choose another one.
    pub(super) fn tell_exits(&self, state: &State<'n>, story: &mut Story) {
        let model = self.scenario.model;
        let exits = self.anomaly.signature.routers.iter().filter_map(|&router| {
            let selection = state
                .bgp
                .get(router)?
                .first()
                .filter(|it| state.active(model, router) == Some(&it.offer))?;
            let (neighbor, next_hop) = *selection.routes.first()?;
            Some((router, neighbor, model.port_with(next_hop)?.router))
        });
        let exits = Vec::from_iter(exits.take(MAX_TOLD));
        if exits.iter().all(|&(.., exit)| exit == exits[0].2) {
            return;
        }
        let name = |router: usize| &model.network.routers[router].name;
        let told =
            exits.iter().map(|&(router, _, exit)| format!("{} for {}", name(router), name(exit)));
        story.cause.push(format!(
            "the routers head for different BGP next hops ({}), and the IGP's path to each leads through another: a deflection",
            list(told)
        ));
        story.places.extend(exits.iter().filter_map(|&(router, neighbor, _)| {
            label(
                model,
                router,
                neighbor,
                &["import"],
                format!("{} prefers this neighbour's route", name(router)),
            )
        }));
    }

    pub(super) fn tell_bgp_dispute(&self, states: &[State<'n>], story: &mut Story) {
        let model = self.scenario.model;
        for &router in self.anomaly.signature.routers.iter().take(MAX_TOLD) {
            let (name, mut choices) = (&model.network.routers[router].name, Vec::new());
            for state in states {
                let active = state.active(model, router);
                let selection = state
                    .bgp
                    .get(router)
                    .and_then(|it| it.first())
                    .filter(|it| active == Some(&it.offer));
                let neighbor =
                    selection.and_then(|it| it.routes.first()).map(|&(neighbor, _)| neighbor);
                let choice = match (neighbor, active) {
                    (Some(neighbor), _) => format!("the route of {neighbor}"),
                    (None, Some(offer)) => format!("its {} route", offer.source),
                    (None, None) => "no route".into(),
                };
                if !choices.contains(&choice) {
                    let text = format!("{name} may take this neighbour's route");
                    story.places.extend(
                        neighbor.and_then(|it| label(model, router, it, &["import"], text)),
                    );
                    choices.push(choice);
                }
            }
            story.cause.push(format!("{name} has {}", choices.join(", or ")));
        }
        story.cause.push("each prefers a route that another advertises only while it lacks its own favourite: a dispute wheel".into());
    }
}
