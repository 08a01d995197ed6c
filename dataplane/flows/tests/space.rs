//! Header space agrees with matching packets one by one.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use routerd_flows::space::{Map, Space, TooComplex};
use routerd_flows::{Field, Key, Match};

const FIELDS: [Field; 3] = [Field::Ipv4Dst, Field::Ipv4Src, Field::EthSrc];

#[test]
fn the_first_match_decides_and_equal_functions_are_one_map() {
    let (mut random, mut space) = (Xoshiro256PlusPlus::seed_from_u64(1), Space::new(10_000_000));
    for _ in 0..200 {
        let mut random_match = |_| {
            FIELDS.iter().fold(Match::default(), |all, &field| {
                all.with_bits(field, random.random_range(0..4), random.random_range(0..4))
            })
        };
        let matches: Vec<Match> = (0..6).map(&mut random_match).collect();
        let maps: Vec<Map> =
            (1..).zip(&matches).map(|(number, it)| space.of_match(it, number)).collect();
        let whole = space.first_of(&maps);
        let expected = |packet: &Key| {
            matches.iter().position(|it| it.takes(packet)).map_or(0, |place| place as u32 + 1)
        };
        let mut values = Vec::new();
        for bits in 0..64 {
            let mut packet = Key::default();
            FIELDS
                .iter()
                .zip([0, 2, 4])
                .for_each(|(&field, shift)| packet.set(field, bits >> shift & 3));
            assert_eq!(space.value_for(whole, &packet), expected(&packet));
            values.push(expected(&packet));
        }
        let examples = space.examples(whole);
        assert!(examples.iter().all(|(value, packet)| expected(packet) == *value));
        assert!(values.iter().all(|value| examples.iter().any(|(known, _)| known == value)));
        let piled = maps.iter().rev().fold(Map::NONE, |below, &map| {
            space.combine(map, below, |one, other| if one == 0 { other } else { one })
        });
        assert_eq!(piled, whole);
    }
}

#[test]
fn ranges_come_back_merged() {
    let mut space = Space::new(10_000);
    let (one, two) = (Map::constant(1), Map::constant(2));
    let map = space.of_ranges(
        Field::TcpDst,
        &[(5..=9, one), (10..=1023, one), (2000..=2000, two)],
        Map::NONE,
    );
    let expected = [
        (0..=4, Map::NONE),
        (5..=1023, one),
        (1024..=1999, Map::NONE),
        (2000..=2000, two),
        (2001..=65535, Map::NONE),
    ];
    assert_eq!(space.ranges(map, Field::TcpDst), expected);
    assert_eq!(space.check(), Ok(()));

    let mut small = Space::new(10);
    small.of_match(&Match::FAMILIES[0], 1);
    assert_eq!(small.check(), Err(TooComplex));
}
