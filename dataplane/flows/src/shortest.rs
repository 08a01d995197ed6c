//! Shortest paths by link weights.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A link as one of its switches sees it.
#[derive(Clone, Copy)]
pub struct Edge {
    pub port: u32,
    pub neighbor: usize,
    /// From the neighbour to this switch.
    pub weight_in: u32,
    pub weight_out: u32,
}

/// Each switch's port towards the nearest of the `exits`, which are switches and their ports.
/// A tie goes to the lowest port.
pub fn ports_toward(edges: &[Vec<Edge>], exits: &[(usize, u32)]) -> Vec<Option<u32>> {
    let mut distances = vec![None::<u64>; edges.len()];
    let mut open: BinaryHeap<_> = exits.iter().map(|&(switch, _)| Reverse((0, switch))).collect();
    while let Some(Reverse((distance, switch))) = open.pop() {
        if distances[switch].is_none() {
            distances[switch] = Some(distance);
            let unseen = edges[switch].iter().filter(|edge| distances[edge.neighbor].is_none());
            open.extend(
                unseen.map(|edge| Reverse((distance + u64::from(edge.weight_in), edge.neighbor))),
            );
        }
    }
    let port_of = |(switch, edges): (usize, &Vec<Edge>)| {
        let onward = edges.iter().filter_map(|edge| {
            Some((distances[edge.neighbor]? + u64::from(edge.weight_out), edge.port))
        });
        let direct = exits.iter().filter(|exit| exit.0 == switch).map(|exit| (0, exit.1));
        Some(onward.chain(direct).min()?.1)
    };
    edges.iter().enumerate().map(port_of).collect()
}
