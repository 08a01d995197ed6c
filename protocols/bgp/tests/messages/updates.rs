//! RFC 7606, RFC 6793, and what is passed on.

use routerd_ribmgr::Topic;

use crate::rig::{Rig, UPDATE, hex, message, stream, update};

const ORIGIN: &str = "400101 00";
const PATH: &str = "400206 0201 00000002";
const NEXT_HOP: &str = "400304 0a000002";
const PREFIX: &str = "18 c00002";

#[derive(Debug, PartialEq)]
enum Outcome {
    Kept,
    Discarded,
    Withdrawn,
    Reset(u8),
}

fn outcome(neighbor_as: u16, bytes: &[u8]) -> Outcome {
    let mut rig = Rig::new(&[(2, neighbor_as, "")]);
    rig.establish(2, neighbor_as, true);
    rig.send(stream(2), &update(&[ORIGIN, PATH, NEXT_HOP].concat(), PREFIX));
    rig.send(stream(2), bytes);
    match (rig.closed().pop(), rig.rows(Topic::RibIn).is_empty()) {
        (Some((_, codes)), true) if codes[0] == 3 => Outcome::Reset(codes[1]),
        (None, true) => Outcome::Withdrawn,
        (None, false) if rig.rows(Topic::Counters)[0]["discarded_attributes"] == 0 => Outcome::Kept,
        (None, false) => Outcome::Discarded,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_fault_costs_no_more_than_it_must() {
    use Outcome::{Discarded, Kept, Reset, Withdrawn};
    let with = |more: &str| update(&[ORIGIN, PATH, NEXT_HOP, more].concat(), PREFIX);
    let only = |attributes: [&str; 3]| update(&attributes.concat(), PREFIX);
    for (case, number, bytes, expected) in [
        ("an unknown optional attribute", 2, with("c06300 806400"), Kept),
        ("a long length", 2, with("90040004 00000001"), Kept),
        ("origin 3", 2, only(["400101 03", PATH, NEXT_HOP]), Withdrawn),
        ("an optional origin", 2, only(["c00101 00", PATH, NEXT_HOP]), Withdrawn),
        ("no origin", 2, only(["", PATH, NEXT_HOP]), Withdrawn),
        ("no next hop", 2, only([ORIGIN, PATH, ""]), Withdrawn),
        ("a multicast next hop", 2, only([ORIGIN, PATH, "400304 e0000001"]), Withdrawn),
        ("an empty segment", 2, only([ORIGIN, "400202 0200", NEXT_HOP]), Withdrawn),
        ("a short segment", 2, only([ORIGIN, "400206 0202 00000002", NEXT_HOP]), Withdrawn),
        ("AS 0", 2, only([ORIGIN, "40020a 0202 00000002 00000000", NEXT_HOP]), Withdrawn),
        ("a confederation", 1, only([ORIGIN, "400206 0301 00000002", NEXT_HOP]), Withdrawn),
        ("a short MED", 2, with("800403 000001"), Withdrawn),
        ("no communities", 2, with("c00800"), Withdrawn),
        ("half a community", 2, with("c00802 0001"), Withdrawn),
        ("an overrun", 2, with("c00808 00010001"), Withdrawn),
        ("a short internal preference", 1, with("400501 00"), Withdrawn),
        ("a short cluster list", 1, with("800a03 000000"), Withdrawn),
        ("a short external preference", 2, with("400501 00"), Discarded),
        ("an external originator", 2, with("800904 0a000005"), Discarded),
        ("a short aggregator", 2, with("c00706 0002 0a000002"), Discarded),
        ("a long atomic aggregate", 2, with("400601 00"), Discarded),
        ("a second origin", 2, with("400101 07"), Discarded),
        ("AS4_PATH from a new speaker", 2, with("c01106 0201 00000009"), Discarded),
        ("an unknown well-known attribute", 2, with("406300"), Reset(2)),
        ("two MP_UNREACH", 2, with("800f03 000201 800f03 000201"), Reset(1)),
        ("a short IPv6 next hop", 2, with("800e09 000201 04 0a000002 00"), Reset(9)),
        ("a prefix of 33 bits", 2, update(ORIGIN, "21 c000020000"), Reset(10)),
        ("a cut prefix", 2, update(ORIGIN, "18 c000"), Reset(10)),
        ("lengths past the end", 2, message(UPDATE, &hex("0000 0009 00")), Reset(1)),
        ("a fault and no prefixes", 2, update("c00808 00", ""), Reset(1)),
    ] {
        assert_eq!(outcome(number, &bytes), expected, "{case}");
    }
}

#[test]
fn an_old_speaker_carries_large_numbers_both_ways() {
    let mut rig = Rig::new(&[(2, 2, ""), (3, 3, "")]);
    rig.establish(2, 2, false);
    rig.establish(3, 3, true);
    // 2 23456 7, of which the last two are really 70000 7.
    let old = "400208 0203 0002 5ba0 0007 c00706 5ba0 0a000009 c0110a 0202 00011170 00000007 c01208 00011170 0a000009";
    rig.send(stream(2), &update(&[ORIGIN, NEXT_HOP, old].concat(), PREFIX));
    assert_eq!(rig.rows(Topic::RibIn)[0]["as_path"], "2 70000 7");
    let wide =
        "400212 0204 00000001 00000002 00011170 00000007 400304 0a000001 c00708 00011170 0a000009";
    assert_eq!(
        rig.sent(stream(3)),
        [(UPDATE, update(&[ORIGIN, wide].concat(), PREFIX)[19..].to_vec())]
    );

    rig.send(
        stream(3),
        &update(&[ORIGIN, "40020a 0202 00000003 00011170 400304 0a000003"].concat(), "08 0b"),
    );
    let narrow =
        "400208 0203 0001 0003 5ba0 400304 0a000001 c0110e 0203 00000001 00000003 00011170";
    assert_eq!(
        rig.sent(stream(2)),
        [(UPDATE, update(&[ORIGIN, narrow].concat(), "08 0b")[19..].to_vec())]
    );
}

#[test]
fn only_what_is_transitive_leaves_the_as_and_a_refresh_repeats_it() {
    let mut rig = Rig::new(&[(2, 2, ""), (3, 3, ""), (4, 1, "")]);
    [(2, 2), (3, 3), (4, 1)]
        .into_iter()
        .for_each(|(host, number)| rig.establish(host, number, true));
    let reach = |host: u8| format!("900e001a 000201 10 fd00{:026x}{host:02x} 00 20 20010db8", 0);
    rig.send(
        stream(2),
        &update(&[&reach(2), ORIGIN, PATH, "800404 00000005 c06301 aa 806401 bb"].concat(), ""),
    );
    let body =
        |attributes: &[&str]| vec![(UPDATE, update(&attributes.concat(), "")[19..].to_vec())];
    let external = body(&[&reach(1), ORIGIN, "40020a 0202 00000001 00000002 e06301 aa"]);
    assert_eq!(rig.sent(stream(3)), external);
    assert_eq!(
        rig.sent(stream(4)),
        body(&[&reach(2), ORIGIN, PATH, "800404 00000005 400504 00000064 e06301 aa"])
    );
    assert_eq!(rig.sent(stream(2)), []);
    for (family, expected) in [("0001 0001", vec![]), ("0002 0001", external)] {
        rig.send(stream(3), &message(5, &hex(family)));
        assert_eq!(rig.sent(stream(3)), expected);
    }
    rig.send(stream(2), &update("800f08 000201 20 20010db8", ""));
    assert_eq!(rig.sent(stream(3)), body(&["900f0008 000201 20 20010db8"]));
}

#[test]
fn prefixes_share_messages_and_a_route_too_large_to_pass_on_is_withdrawn() {
    let mut rig = Rig::new(&[(2, 2, ""), (3, 3, "")]);
    [2, 3].into_iter().for_each(|host| rig.establish(host, host.into(), true));
    let usual = [ORIGIN, PATH, NEXT_HOP].concat();
    for n in 0..3000 {
        rig.send(stream(2), &update(&usual, &format!("18 0b{n:04x}")));
    }
    let sent = rig.sent(stream(3));
    assert_eq!((sent.len(), sent.iter().map(|it| (it.1.len() - 28) / 4).sum()), (3, 3000));
    rig.send(stream(2), &update(&format!("{usual} d0630fc8 {}", "00".repeat(4040)), "18 0b0000"));
    assert_eq!(rig.sent(stream(3)), [(UPDATE, hex("0004 18 0b0000 0000"))]);
    assert!(rig.rows(Topic::Neighbors)[1]["problem"].to_string().contains("do not fit"));
}
