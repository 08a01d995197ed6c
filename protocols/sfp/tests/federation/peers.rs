//! What two domains tell each other.

use routerd_config::sfp::Packet;
use routerd_ribmgr::{Protocol, StreamEvent, StreamId, Topic};
use routerd_sfp::{Errand, Request};

use crate::rig::{Rig, address};
use crate::switch::{Fate, Switch};
use crate::{compile, lines};

const OPEN: &str = "may-ask = 'all'";
const WEB: &str = "policy
 if dst in 192.0.2.0/24 or dst in 198.51.100.0/24 and dst_port == 80
  return output(1)";

fn offers(rig: &Rig) -> Vec<String> {
    rig.rows(0, Topic::RibIn).iter().map(|row| row["prefix"].as_str().unwrap().to_owned()).collect()
}

fn request(packets: &str) -> Request {
    Request { peer: "B".into(), packets: packets.into(), flows: Vec::new() }
}

#[test]
fn whole_destinations_become_offers_and_flows_follow_the_rest() {
    let mut rig = Rig::pair("subscribe = 'all'", OPEN, WEB);
    assert_eq!(offers(&rig), ["192.0.2.0/24"]);
    let fates = |rig: &Rig| {
        let switch = Switch::of(rig.domains[0].flows(5).unwrap());
        [
            "dst=192.0.2.1",
            "dst=198.51.100.1 proto=tcp dst_port=80",
            "dst=198.51.100.1 proto=tcp dst_port=81",
        ]
        .map(|flow| switch.fate(&Packet::parse(&format!("src=10.0.0.9 {flow}")).unwrap()))
    };
    assert_eq!(fates(&rig), [Fate::Port(2), Fate::Port(2), Fate::Dropped]);
    rig.set_policy(1, "policy\n if dst in 198.51.100.0/24 and dst_port != 80\n  return output(1)");
    assert_eq!(
        (offers(&rig).len(), fates(&rig)),
        (0, [Fate::Dropped, Fate::Dropped, Fate::Port(2)])
    );
}

#[test]
fn an_answer_is_cut_to_what_the_peer_may_ask() {
    let mut rig = Rig::pair("", "may-ask = ['dst=192.0.2.0/25']", WEB);
    assert_eq!(
        lines(&rig.ask(Errand::Query, "dst=192.0.2.0/24", &[])),
        ["dst=192.0.2.0/25: b", "dst=192.0.2.128/25: withheld"]
    );
    assert_eq!(
        lines(&rig.ask(Errand::Subscribe, "dst=198.51.100.0/24", &[])),
        ["we may not ask this"]
    );
    let flows =
        ["src=10.0.0.1 dst=192.0.2.1".to_owned(), "src=10.0.0.1 dst=192.0.2.200".to_owned()];
    assert_eq!(lines(&rig.ask(Errand::Query, "", &flows)), ["we may not ask this"]);
    assert!(offers(&rig).is_empty(), "a query steers no traffic");
    rig.set_peer(1, OPEN);
    assert_eq!(
        lines(&rig.errand(0, &Errand::Show).unwrap()[0]),
        ["dst=198.51.100.0/24 dst_port=80: b"]
    );
    rig.wait(6.0);
    assert_eq!(rig.rows(1, Topic::RibOut).len(), 1, "the queries have ended");
}

#[test]
fn only_an_affected_subscription_hears_and_only_the_difference() {
    let policy = |port, more| {
        let rows = String::from_iter((0..200).map(|n| format!(" 10.{n}.0.0/17 -> {port}\n")));
        format!("table t\n{rows} 192.0.2.0/24 -> 1\n{more}\npolicy\n return output(t[dst])")
    };
    let mut rig =
        Rig::pair("subscribe = ['dst=10.0.0.0/8', 'dst=192.0.2.0/24']", OPEN, &policy(1, ""));
    let whole = std::mem::take(&mut rig.bytes_told);
    rig.set_policy(1, &policy(2, " 172.16.0.0/12 -> 3"));
    assert_eq!((rig.bytes_told, rig.counter(0, "received")), (0, 2.into()));
    rig.set_policy(1, &policy(2, " 10.250.0.0/16 -> 3"));
    assert_eq!((offers(&rig).len(), rig.counter(0, "received")), (202, 3.into()));
    assert!(rig.bytes_told * 30 < whole, "{} of {whole}", rig.bytes_told);
}

#[test]
fn after_a_lost_connection_everything_is_asked_again() {
    let mut rig = Rig::pair("subscribe = 'dst=192.0.2.0/24'", OPEN, WEB);
    rig.ask(Errand::Subscribe, "dst=203.0.113.0/24", &[]);
    rig.wait(300.0);
    rig.is_cut = true;
    rig.set_policy(1, "policy\n return output(1)");
    rig.wait(15.0);
    assert_eq!(offers(&rig), ["192.0.2.0/24"]);
    rig.wait(16.0);
    assert_eq!(
        (offers(&rig).len(), &rig.rows(0, Topic::Neighbors)[0]["state"]),
        (0, &"down".into())
    );
    rig.is_cut = false;
    rig.wait(20.0);
    assert_eq!(offers(&rig), ["192.0.2.0/24", "203.0.113.0/24"]);
    assert_eq!(rig.counter(0, "neighbors_lost"), 1);
}

#[test]
fn a_peer_that_asks_too_often_must_wait() {
    let mut rig = Rig::pair("", OPEN, WEB);
    for port in 0..100 {
        let request = request(&format!("dst_port={port}"));
        rig.errand(0, &Errand::Subscribe(request.clone())).unwrap();
        rig.wait(0.0);
        rig.errand(0, &Errand::Unsubscribe(request)).unwrap();
    }
    assert_eq!(rig.counter(1, "refused_questions"), 36);
    let last = Errand::Subscribe(request("all"));
    rig.errand(0, &last).unwrap();
    rig.wait(0.0);
    assert_eq!(lines(&rig.errand(0, &last).unwrap()[0]), ["we ask too often"]);
    rig.wait(1.5);
    assert_eq!(offers(&rig), ["192.0.2.0/24"]);
}

#[test]
fn an_operators_mistakes_are_named() {
    let mut rig = Rig::pair("subscribe = 'all'", OPEN, WEB);
    let wide =
        format!("dst_port={}", Vec::from_iter((0..300).map(|it| (2 * it).to_string())).join(","));
    for (errand, expected) in [
        (Errand::Query(Request { peer: "c".into(), ..request("all") }), "unknown peer \"c\""),
        (Errand::Query(request("dts=10.0.0.0/8")), "did you mean `dst`"),
        (Errand::Query(request(&wide)), "at most 256 ranges"),
        (
            Errand::Query(Request { flows: vec!["dst=10.0.0.1".into()], ..request("") }),
            "flow 1: a flow needs one value for `src`",
        ),
        (Errand::Unsubscribe(request("all")), "in the config"),
        (Errand::Unsubscribe(request("proto=tcp")), "no such subscription"),
    ] {
        let error = rig.errand(0, &errand).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    let more =
        (0..64).map(|port| rig.errand(0, &Errand::Subscribe(request(&format!("dst_port={port}")))));
    assert_eq!(more.filter(Result::is_ok).count(), 63);
}

/// The bytes are written from the manual's description of the format.
#[test]
fn the_wire_format_is_the_documented_one() {
    let (mut rig, id) =
        (Rig::pair("", OPEN, "policy\n if dscp == 46\n  return output(1)"), StreamId::Accepted(99));
    let mut converse = |bytes: &[u8]| {
        let mut reply = Vec::new();
        rig.tell(1, id, StreamEvent::Opened { local: address(1), remote: address(0) });
        rig.tell(1, id, StreamEvent::Data(bytes));
        while rig.domains[1].poll_stream(rig.now, id, &mut reply) {}
        (reply, rig.counter(1, "last_problem").to_string())
    };
    let hello = |version, domain| [0, 0, 0, 9, 1, b'S', b'F', b'P', version, 0, 30, 1, domain];
    let mapped = |host| [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 10, 0, 0, host];
    let flow = |dscp| [&mapped(2)[..], &mapped(1), &[6, 0, 0, 0, 80, dscp]].concat();
    let flowset =
        [&hello(1, b'a')[..], &[0, 0, 0, 82, 4, 0, 0, 0, 7, 2], &flow(46), &flow(0)].concat();
    let bounds = [0, 0, 0, 19, 7, 0, 0, 0, 7, 0, 1, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(converse(&flowset).0, [&hello(1, b'b')[..], &bounds].concat());
    let question =
        [&hello(1, b'a')[..], &[0, 0, 0, 19, 3, 0, 0, 0, 8], &[0; 10], &[0, 1, 0, 45]].concat();
    let unchanged = [0, 0, 0, 14, 6, 0, 0, 0, 8, 0, 0, 0, 1, 3, 0, 0, 0, 0];
    assert_eq!(converse(&question).0, [&hello(1, b'b')[..], &unchanged].concat());
    assert!(converse(&hello(2, b'a')).1.contains("it speaks version 2 of SFP"));
    assert!(converse(&hello(1, b'c')).1.contains("it is the domain `c`"));
    assert!(converse(&[0, 0, 0, 1, 2]).1.contains("out of turn"));
    assert!(converse(&[0, 0, 0x40, 1]).1.contains("more than 16384 bytes"));
    assert!(converse(&[&hello(1, b'a')[..], &[0, 0, 0, 2, 5, 0]].concat()).1.contains("malformed"));
}

#[test]
fn an_inner_switch_leaves_the_choice_to_the_one_that_has_the_peers() {
    let packet = Packet::parse("src=10.0.0.9 dst=192.0.2.1").unwrap();
    let fate = |peer| {
        Switch::with(&compile(&format!(
            "link s1:7 s2:1\npeer b at {peer}\npolicy\n return federate"
        )))
        .fate(&packet)
    };
    assert_eq!(["s2:2", "s1:2"].map(fate), [Fate::Port(7), Fate::Dropped]);
}

#[test]
fn a_peer_cannot_draw_traffic_that_it_was_not_asked_about() {
    let mut rig = Rig::pair("subscribe = 'dst=203.0.113.0/24'", OPEN, WEB);
    let everything = |domain| [0, 0, 0, 17, 6, 0, 0, 0, 1, 0, 0, 0, 1, 1, 1, 1, domain, 0, 0, 0, 0];
    for (domain, expected) in [(b'b', &["203.0.113.0/24"][..]), (b'c', &[]), (b'a', &[])] {
        rig.tell(0, StreamId::Dialed(1), StreamEvent::Data(&everything(domain)));
        rig.wait(0.1);
        assert_eq!(offers(&rig), expected);
    }
    assert_eq!(rig.counter(0, "neighbors_lost"), 0);
}
