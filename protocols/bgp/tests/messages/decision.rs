//! The best route is a function of the routes alone.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use routerd_ribmgr::Topic;

use crate::rig::{Rig, stream, update};

/// A neighbour's host number, the AS that its route is from, and its MED.
type Route = (u8, u16, u32);

/// Neighbours from 10 up are internal.
fn best_after(routes: &[Route]) -> String {
    let number = |&(host, from, _): &Route| if host < 10 { from } else { 1 };
    let mut rig = Rig::new(&Vec::from_iter(routes.iter().map(|it| (it.0, number(it), ""))));
    for route @ &(host, from, med) in routes {
        rig.establish(host, number(route), true);
        let attributes =
            format!("400101 00 400206 0201 {from:08x} 400304 0a0000{host:02x} 800404 {med:08x}");
        rig.send(stream(host), &update(&attributes, "18 c00002"));
    }
    let best = Vec::from_iter(rig.rows(Topic::RibIn).into_iter().filter(|row| row["best"] == true));
    assert_eq!(best.len(), 1);
    best[0]["neighbor"].as_str().unwrap().to_owned()
}

#[test]
fn med_counts_within_one_as_and_no_order_of_arrival_matters() {
    // In pairs, 2 beats 3 and 3 beats 4 by router id, and 4 beats 2 by MED.
    let (a, b, c) = ((2, 7, 20), (3, 8, 0), (4, 7, 10));
    for order in [[a, b, c], [a, c, b], [b, a, c], [b, c, a], [c, a, b], [c, b, a]] {
        assert_eq!(best_after(&order), "10.0.0.3");
    }
    assert_eq!(best_after(&[(2, 7, 20), (11, 7, 10)]), "10.0.0.11");
    assert_eq!(best_after(&[(9, 7, 20), (11, 8, 10)]), "10.0.0.9");
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..100 {
        let mut routes = [2, 3, 4, 11, 12]
            .map(|host| (host, random.random_range(7..10), random.random_range(0..3)));
        let first = best_after(&routes);
        routes.shuffle(&mut random);
        assert_eq!(best_after(&routes), first, "{routes:?}");
    }
}
